// `idp` talks to the identity provider. Start with the `Provider` interface below. `oidc.ts` implements it for OpenID
// Connect, with each vendor's differences in `presets/`, and `github/` for GitHub's plain OAuth 2. `providers.ts`
// holds one for each OAuth client in the config. `trusted-issuers.ts` verifies the tokens of machines.

import type { Authentication, StepUp } from '../http/step-up.ts'

export type Claims = Record<string, unknown>

export const isSameUser = (a: Claims, b: Claims): boolean => a.sub === b.sub && a.iss === b.iss

/** Stored, sealed, in the session. */
export interface ProviderTokens {
  accessToken: string
  refreshToken?: string | undefined
  idToken?: string | undefined
  /** When the access token runs out, if the provider said. */
  expiresAtMs?: number | undefined
  /** When the refresh token lapses if it is not used, if the provider said. */
  refreshExpiresAtMs?: number | undefined
  /** The claims that only the ID token carried. They stay when a refresh brings no new one. */
  idTokenOnlyClaims?: string[] | undefined
}

export interface Grant {
  tokens: ProviderTokens
  claims: Claims
  /** The lookups that failed. Their claims are marked as unresolved. */
  failedLookups?: FailedLookup[]
  /** What the ID token of a login says of it. A refresh has none. */
  authentication?: Authentication
}

export interface FailedLookup {
  claim: string
  error: string
  fix: string | undefined
}

export interface LoginAttempt {
  redirectUri: string
  state: string
  nonce: string
  codeVerifier: string
}

/** What a login asks of the provider, beyond the usual. */
export interface LoginWishes {
  chooseAccount?: boolean | undefined
  stepUp?: StepUp | undefined
  /** Has the user sign in again, however recent their login is. */
  forcesLogin?: boolean
}

export interface LogoutNotice {
  /** The token's `jti`. */
  id: string
  subject: string | undefined
  sessionId: string | undefined
}

/** The provider's final "no". Any other failure is an `UnavailableError`, and worth a retry. */
export class ProviderRefusal extends Error {
  override readonly name = 'ProviderRefusal'
  readonly fix: string | undefined

  /** `description` is in the provider's words, so it becomes the cause: the log shows that, and pages don't. */
  constructor(
    reason: string,
    { description, fix }: { description?: string | undefined; fix?: string | undefined } = {},
  ) {
    super(reason, description ? { cause: new Error(description) } : undefined)
    this.fix = fix
  }
}

/** The provider does not accept the client's id or secret. */
export class InvalidClient extends ProviderRefusal {}

/** The code or the refresh token has expired or been used, which a new login would mend. */
export class InvalidGrant extends ProviderRefusal {}

/** Takes the remarks on a set-up that works, but could be better. */
export interface Advisor {
  warn(fields: { fix: string }, message: string): void
}

export interface Provider {
  /** Its logout page returns only to an address that is registered with it. */
  readonly needsRegisteredLogoutUrl?: boolean
  authorizationUrl(attempt: LoginAttempt, wishes?: LoginWishes): Promise<string>
  exchange(attempt: LoginAttempt, response: URLSearchParams): Promise<Grant>
  /** Calls `save` as soon as the tokens have rotated, so that a later failure can't lose them. */
  refresh(grant: Grant, save: (tokens: ProviderTokens) => Promise<void>): Promise<Grant>
  revoke(tokens: ProviderTokens): Promise<void>
  /** Where to end the provider's own session, if it has such a page. */
  logoutUrl(idToken: string | undefined, returnTo: string): Promise<string | undefined>
  /** `checksAudience`: the caller will hold the token's `aud` against a list of the operator's. */
  verifyAccessToken(token: string, checksAudience: boolean): Promise<Claims>
  verifyIdentityToken(token: string): Promise<Claims>
  verifyLogoutToken(token: string): Promise<LogoutNotice>
}
