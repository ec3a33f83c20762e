// Who a client is. Limen stores no clients: an id is either a signed copy of the client's registration, or the URL
// of its metadata document.

import { unescape as percentDecode } from 'node:querystring'
import { toSeconds } from '../common/clock.ts'
import type { Config } from '../config/config.ts'
import { Keys, randomId, type Secrets } from '../crypto/keys.ts'
import { TokenKind } from '../crypto/token.ts'
import { CLI_CLIENT_ID } from '../http/oauth-paths.ts'
import { type ClientDocuments, documentUrl } from './client-documents.ts'
import { type ClientMetadata, readMetadata } from './client-metadata.ts'
import { OAuthError } from './error.ts'
import { optional } from './params.ts'

export const AUTH_METHODS = ['none', 'client_secret_basic', 'client_secret_post']
/** It must fit into the URL that a login returns to, beside the other parameters. */
const MAX_ID_LENGTH = 3000

export interface Client extends ClientMetadata {
  id: string
  /** The host that serves its metadata document, and so vouches for it. */
  host?: string | undefined
}

interface Registration extends ClientMetadata {
  jti: string
  /** The origin of the host at which it registered. */
  aud: string
  hasSecret: boolean
  exp: number
}

const unknownClient = () =>
  new OAuthError(
    'invalid_client',
    'This client is not known here. Remove the server from it, and add it again.',
    401,
  )

export class Clients {
  readonly #config: Config
  readonly #ids: TokenKind<Registration>
  readonly #secrets: Keys
  readonly #documents: ClientDocuments

  constructor(config: Config, secrets: Secrets, documents: ClientDocuments) {
    this.#config = config
    this.#ids = new TokenKind(new Keys(secrets, 'oauth-client'))
    this.#secrets = new Keys(secrets, 'oauth-client-secret')
    this.#documents = documents
  }

  /** Gives RFC 7591's response. */
  register(origin: string, json: unknown, nowMs: number): object {
    const { fields, ...metadata } = readMetadata(json)
    const method = fields.token_endpoint_auth_method ?? 'client_secret_basic'
    if (!AUTH_METHODS.some((each) => each === method)) {
      throw new OAuthError(
        'invalid_client_metadata',
        `token_endpoint_auth_method must be one of: ${AUTH_METHODS.join(', ')}.`,
      )
    }
    const hasSecret = method !== 'none'
    const id = this.#ids.sign({
      ...metadata,
      jti: randomId(),
      aud: origin,
      hasSecret,
      exp: Number.MAX_SAFE_INTEGER,
    })
    if (id.length > MAX_ID_LENGTH) {
      throw new OAuthError(
        'invalid_client_metadata',
        'The name and redirect_uris are too long together. Keep them under 1,500 characters.',
      )
    }
    return {
      client_id: id,
      client_id_issued_at: toSeconds(nowMs),
      ...(hasSecret && { client_secret: this.#secrets.sign(id), client_secret_expires_at: 0 }),
      client_name: metadata.name,
      redirect_uris: metadata.redirectUris,
      token_endpoint_auth_method: method,
      grant_types: ['authorization_code', 'refresh_token'],
      response_types: ['code'],
    }
  }

  /** A client that has registered, or else the URL of a document that may be fetched. It uses no network. */
  recognize(origin: string, id: string): (Client & { hasSecret: boolean }) | URL {
    const url = documentUrl(id)
    if (url && this.#mayFetch(url)) return url
    if (url) {
      const message = `The client at ${url.hostname} is not accepted. Ask your administrator to add that host to mcp_allowed_client_id_domains.`
      throw new OAuthError('invalid_client', message, 401)
    }
    const registration = this.#config.flags.mcp_dynamic_client_registration
      ? this.#ids.verify(id, 0)
      : undefined
    if (registration?.aud !== origin) throw unknownClient()
    return { ...registration, id }
  }

  /** `userId` is charged for the fetch. */
  async describedAt(url: URL, userId: string): Promise<Client> {
    return { ...(await this.#documents.get(url, userId)), id: url.href, host: url.hostname }
  }

  /** Gives the id of the client that is calling the token endpoint. */
  authenticate(origin: string, params: URLSearchParams, authorization: string | undefined): string {
    const basic = /^Basic\s+(\S+)$/i.exec(authorization ?? '')?.[1] ?? ''
    const [user, password] = Buffer.from(basic, 'base64')
      .toString()
      .split(':', 2)
      .map((part) => percentDecode(part))
    const named = optional(params, 'client_id')
    const id = user || named
    if (!id || (named && named !== id)) {
      throw new OAuthError('invalid_client', 'Send exactly one client_id.', 401)
    }
    const client = id === CLI_CLIENT_ID ? undefined : this.recognize(origin, id)
    const secret = password || optional(params, 'client_secret') || ''
    if (client && 'hasSecret' in client && client.hasSecret && !this.#secrets.verify(id, secret)) {
      throw new OAuthError('invalid_client', "The client's secret is missing or wrong.", 401)
    }
    return id
  }

  #mayFetch({ hostname }: URL): boolean {
    const covers = (pattern: string) =>
      pattern.startsWith('*') ? hostname.endsWith(pattern.slice(1)) : hostname === pattern
    return !!this.#config.mcp_allowed_client_id_domains?.some(covers)
  }
}
