// The authorization code grant, by which an MCP client asks for one resource. Nothing is stored until a code is spent.

import { type Clock, MINUTE_MS } from '../common/clock.ts'
import { codeChallengeOf } from '../common/hash.ts'
import { digest, Keys, randomId, type Secrets } from '../crypto/keys.ts'
import { Seal } from '../crypto/seal.ts'
import type { Authentication } from '../http/step-up.ts'
import type { HeldSession } from '../identity/sessions/session.ts'
import { findResource, type Resource } from '../routing/resource.ts'
import type { Site } from '../routing/site.ts'
import { isRegistered } from './client-metadata.ts'
import type { Client } from './clients.ts'
import { OAuthError } from './error.ts'
import { optional, required } from './params.ts'

const CODE_LIFETIME_MS = 5 * MINUTE_MS

/** Where the answer goes. Until that is known to be the client's, no answer may go there. */
export function redirectUriIn(params: URLSearchParams, client: Client): string {
  const [only, ...others] = client.redirectUris
  const uri = optional(params, 'redirect_uri') ?? (others.length === 0 ? only : undefined)
  if (uri && isRegistered(client, uri)) return uri
  throw new OAuthError(
    'invalid_request',
    'The client wants the answer at an address that it has not registered (redirect_uri). Remove the server from it, and add it again.',
  )
}

export function resourceIn(params: URLSearchParams, site: Site): Resource | undefined {
  const [wanted, ...others] = params.getAll('resource')
  return others.length === 0 ? findResource(site, wanted || undefined) : undefined
}

export function readAuthorization(
  params: URLSearchParams,
  site: Site,
): { resource: Resource; challenge: string } {
  optional(params, 'state')
  if (required(params, 'response_type') !== 'code') {
    throw new OAuthError('unsupported_response_type', 'response_type must be code.')
  }
  const challenge = required(params, 'code_challenge')
  if (optional(params, 'code_challenge_method') !== 'S256' || !/^[\w-]{43}$/.test(challenge)) {
    throw new OAuthError('invalid_request', 'code_challenge must be made by code_challenge_method S256.')
  }
  const resource = resourceIn(params, site)
  if (!resource) {
    throw new OAuthError('invalid_target', `resource must be the URL of one MCP server at ${site.origin}.`)
  }
  return { resource, challenge }
}

/** `iss` lets a client that uses several servers tell which one has answered (RFC 9207). */
export function answerUrl(
  redirectUri: string,
  site: Site,
  params: URLSearchParams,
  answer: Record<string, string>,
): string {
  const state = params.get('state')
  const query = new URLSearchParams({ ...answer, ...(state && { state }), iss: site.origin })
  return `${redirectUri}${redirectUri.includes('?') ? '&' : '?'}${query}`
}

export interface Code {
  /** It becomes the id of the chain, so that a replay can end that. */
  id: string
  sessionId: string
  authentication: Authentication | undefined
  client: { id: string; name: string }
  /** A digest. */
  redirectUri: string
  challenge: string
  resource: string
  expiresAtMs: number
}

export class AuthorizationCodes {
  readonly #seal: Seal<Code>
  readonly #clock: Clock

  constructor(secrets: Secrets, clock: Clock) {
    this.#seal = new Seal(new Keys(secrets, 'oauth-code'))
    this.#clock = clock
  }

  issue(
    { session, authentication }: HeldSession,
    client: Client,
    terms: Pick<Code, 'redirectUri' | 'challenge' | 'resource'>,
  ): string {
    return this.#seal.close({
      ...terms,
      id: randomId(),
      sessionId: session.id,
      authentication,
      client: { id: digest(client.id), name: client.name },
      redirectUri: digest(terms.redirectUri),
      expiresAtMs: this.#clock() + CODE_LIFETIME_MS,
    })
  }

  /** Throws unless the request comes from whoever asked for the code. It does not spend the code. */
  open(params: URLSearchParams, clientId: string): Code {
    const code = this.#seal.open(required(params, 'code'))
    const [verifier, redirectUri] = [required(params, 'code_verifier'), optional(params, 'redirect_uri')]
    const refusal = (message: string) => new OAuthError('invalid_grant', message)
    if (!code || this.#clock() >= code.expiresAtMs) {
      throw refusal('The code has expired, or is not one from here.')
    }
    if (code.client.id !== digest(clientId)) throw refusal("The code is another client's.")
    if (redirectUri && digest(redirectUri) !== code.redirectUri) {
      throw refusal('redirect_uri is not the one that the code went to.')
    }
    const isProved = /^[\w.~-]{43,128}$/.test(verifier) && codeChallengeOf(verifier) === code.challenge
    if (!isProved) throw refusal('code_verifier does not match the challenge.')
    return code
  }
}
