import type { ConnectionOptions } from 'node:tls'
import { SECOND_MS } from '../common/clock.ts'
import { describeError, SetupError } from '../common/errors.ts'
import { jsonFields } from '../common/objects.ts'
import { CLI_CLIENT_ID } from '../http/oauth-paths.ts'
import { outboundAgent } from '../http/outbound.ts'
import { PATH_PARAM, PROVIDER_PARAM } from '../http/own-paths.ts'
import { proxyAdvice, proxyTo } from '../http/proxy-variables.ts'
import { NO_PROVIDER } from '../http/refusal.ts'
import { trustedAuthorities } from '../http/trust.ts'
import { asCredential, type Credential } from './credential-files.ts'

export type Fetch = typeof globalThis.fetch

const TIMEOUT_MS = 45 * SECOND_MS

export type ClientTls = Pick<ConnectionOptions, 'cert' | 'key' | 'rejectUnauthorized'>

export const clientTls = (ca: string | undefined, more: ClientTls) => ({
  ca: trustedAuthorities(ca),
  allowPartialTrustChain: true,
  ...more,
})

/** The platform's fetch, with the system's authorities, `ca`, and the proxy variables. */
export function systemFetch(ca: string | undefined, more: ClientTls = {}): Fetch {
  let agent: object | undefined
  return (input, init) => {
    agent ??= outboundAgent(clientTls(ca, more))
    return fetch(input, { dispatcher: agent as RequestInit['dispatcher'], ...init })
  }
}

/** `fix` is for a fault that has nothing to do with certificates or a proxy. */
export function unreachable(origin: string, error: unknown, fix: string): SetupError {
  if (error instanceof SetupError) return error
  const reason = describeError(error).replace(/^fetch failed: (Request was cancelled\.: )?/, '')
  const proxy = proxyAdvice(new URL(origin))
  const cause = `Cannot reach ${origin}${proxy.through}: ${reason}.`
  if (/certificate/i.test(reason)) {
    return new SetupError(cause, 'Trust its authority with --ca-cert FILE or NODE_EXTRA_CA_CERTS.')
  }
  return new SetupError(cause, proxy.fix ?? fix)
}

/** Limen sends no page to a client that asks for JSON, and a proxy can't answer in the server's TLS. */
const isProxysPage = (origin: string, { status, headers }: Response): boolean =>
  (status === 403 || status >= 500) &&
  !!headers.get('content-type')?.includes('html') &&
  origin.startsWith('http:') &&
  !!proxyTo(new URL(origin))

/** What a token is wanted for. The server knows which providers and step-up the path's route takes. */
export interface Wishes {
  path?: string | undefined
  provider?: string | undefined
}

export const paramsOf = ({ path, provider }: Wishes) => ({
  ...(path && { [PATH_PARAM]: path }),
  ...(provider && { [PROVIDER_PARAM]: provider }),
})

/** The endpoints of programmatic access on one host. */
export class ServerApi {
  readonly origin: string
  readonly #fetch: Fetch

  constructor(origin: string, fetch: Fetch) {
    this.origin = origin
    this.#fetch = fetch
  }

  async loginUrl(redirectUri: string, wishes: Wishes = {}): Promise<string> {
    const query = new URLSearchParams({ pomerium_redirect_uri: redirectUri, ...paramsOf(wishes) })
    const { status, body } = await this.#call('GET', `api/v1/login?${query}`)
    if (status === 200 && /^https?:\/\/[\x21-\x7e]+$/.test(body)) return body
    if (status === 422 && wishes.provider) {
      const cause = `${this.origin}${wishes.path ?? ''} accepts no provider named ${wishes.provider}.`
      throw new SetupError(cause, 'Leave the provider out, and choose one in the browser.')
    }
    if (status === 404 && body.trim() === NO_PROVIDER) {
      throw new SetupError(
        `${this.origin} has no identity provider, so nobody can sign in there.`,
        'For a machine, send a token from "limen service-accounts create", or one of a trusted issuer.',
      )
    }
    const fix =
      status === 400
        ? 'Keep "localhost" in its programmatic_redirect_domain_whitelist.'
        : 'Give the URL of an app behind Limen.'
    throw new SetupError(`${this.origin} gave no login URL (status ${status}).`, fix)
  }

  /** Gives nothing if the server refuses the token for good. */
  async refresh(refreshToken: string): Promise<Credential | undefined> {
    const { status, body } = await this.#call('POST', 'api/v1/refresh', refreshToken)
    if (status === 401) return undefined
    const credential = status === 200 && asCredential(jsonFields(body))
    if (credential) return credential
    throw new SetupError(
      `${this.origin} could not refresh the token (status ${status}).`,
      'Your login is kept; try again soon.',
    )
  }

  async claims(jwt: string): Promise<{ idpId: string; claims: Record<string, unknown> }> {
    const { status, body } = await this.#call('GET', 'api/v1/claims', jwt)
    if (status !== 200) {
      throw new SetupError(
        `${this.origin} gave no claims (status ${status}).`,
        'Run the same release of Limen there.',
      )
    }
    const { idp_id: idpId, claims } = JSON.parse(body)
    return { idpId, claims }
  }

  async refuses(jwt: string, wishes: Wishes): Promise<boolean> {
    return (await this.#call('GET', `user?${new URLSearchParams(paramsOf(wishes))}`, jwt)).status === 401
  }

  /** Says whether the token was still good. */
  async signOut(jwt: string): Promise<boolean> {
    const { status } = await this.#call('POST', 'sign_out', jwt)
    if (status < 400 || status === 401) return status !== 401
    throw new SetupError(
      `${this.origin} could not end the session (status ${status}).`,
      'You are still signed in; try again soon.',
    )
  }

  /** Calls one of OAuth's endpoints, as its public client. */
  async postForm(path: string, params: Record<string, string>) {
    const { status, body } = await this.#call(
      'POST',
      path,
      undefined,
      new URLSearchParams({ client_id: CLI_CLIENT_ID, ...params }),
    )
    return { status, fields: jsonFields(body) }
  }

  async #call(method: string, path: string, token?: string, form?: URLSearchParams) {
    try {
      const response = await this.#fetch(new URL(path, `${this.origin}/.pomerium/`).href, {
        method,
        body: form,
        headers: { accept: 'application/json', ...(token && { authorization: `Pomerium ${token}` }) },
        redirect: 'manual',
        signal: AbortSignal.timeout(TIMEOUT_MS),
      })
      const body = await response.text()
      if (isProxysPage(this.origin, response)) throw new Error(`a page came with status ${response.status}`)
      return { status: response.status, body }
    } catch (error) {
      throw unreachable(this.origin, error, 'Check the URL and your connection.')
    }
  }
}
