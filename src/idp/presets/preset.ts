import type { ServerMetadata } from 'openid-client'
import type { Claims } from '../provider.ts'
import type { ProviderFetch } from '../replies.ts'

export const BASE_SCOPES = ['openid', 'profile', 'email']
export const OFFLINE_SCOPES = [...BASE_SCOPES, 'offline_access']

/** How one provider differs from plain OpenID Connect. */
export interface Preset extends LoginQuirks, ClaimQuirks, TokenQuirks, LogoutQuirks {}

interface LoginQuirks {
  scopes: string[]
  /** The scopes are a guess, so those that the discovery document does not list are left out. */
  guessesScopes?: true
  /** `idp_request_params` overrides them one by one. */
  defaultParams?: Record<string, string>
  /** Always sent. */
  fixedParams?: Record<string, string>
  noPkce?: true
  /** The `prompt` that lets a user pick another account. Default: `login`. */
  chooserPrompt?: string
  /** For a provider without discovery. */
  metadata?: ServerMetadata
  /** Its discovery document may name any issuer on the configured origin. */
  choosesOwnIssuer?: true
  /** It takes a client's assertion only with the endpoint as its audience, and not the issuer. */
  assertsToEndpoint?: true
  /** What to do about an empty key set. */
  noKeysFix?: string
}

export interface GroupLookup {
  /** Whether the groups of a user with these claims have to be fetched. */
  isNeeded(claims: Claims): boolean
  fetchGroups(
    claims: Claims,
    accessToken: string,
    at: { fetch: ProviderFetch; metadata: ServerMetadata },
  ): Promise<string[]>
  /** What to do if that fails. */
  fix: string
}

interface ClaimQuirks {
  /** A claim whose values are groups too, beside those of `groups`. */
  groupsClaim?: string
  groupLookup?: GroupLookup
  /** What to do if no login brings groups. */
  noGroupsFix?: string
  /** The claims that it puts only in its access token. */
  accessTokenClaims?: string[]
  /** For a provider that says so by another claim than `email_verified`. */
  isEmailUnverified?(claims: Claims): boolean
  /** Whether the account belongs to the domain of its email, where anyone may open one with any address. */
  belongsToDomain?(claims: Claims, domain: string): boolean
}

interface TokenQuirks {
  /** How long an unused refresh token lasts by default, for a provider whose replies don't say. */
  refreshTokenLifeMs?: number
  /** It allows a refresh only this often, whatever the life of its access tokens. */
  refreshIntervalMs?: number
  /** Matches the descriptions of errors that pass, although their code says that they are final. */
  temporaryErrors?: RegExp
  /** For a JWT that has neither `scope` nor RFC 9068's `typ`. */
  isAccessToken?(claims: Claims): boolean
  /** Whether a client got this token for itself. */
  isMachine?(claims: Claims): boolean
  /** The issuer that its access tokens may name in place of the usual one. */
  otherIssuer?(claims: Claims): string
  /** The audiences, beside the client's id, that its access tokens for this client have. */
  ownAudiences?: string[] | 'any'
  /** Its userinfo endpoint refuses the tokens that Limen can verify. */
  userinfoIsOtherAudience?: true
}

interface LogoutQuirks {
  /** The path of a revocation endpoint that its discovery document leaves out. */
  revocationPath?: string
  /** Revoking one token would end the user's sessions on every device, so none is revoked. */
  revokesWholeGrant?: true
  /** For a provider whose logout is its own invention. */
  logoutUrl?(metadata: ServerMetadata, returnTo: string): URL
  /** Its logout page returns only to an address that is registered with it. */
  needsRegisteredLogoutUrl?: true
  /** Its front-channel logout names the session, but no issuer. */
  logoutOmitsIssuer?: true
  /** Its logout tokens may have no `exp`. Their `iat` bounds them all the same. */
  logoutOmitsExpiry?: true
}

/** Whether the provider at `url` may call itself `issuer`, though the two differ. */
export const mayChooseIssuer = ({ choosesOwnIssuer }: Preset, url: string, issuer: string): boolean =>
  !!choosesOwnIssuer && URL.parse(issuer)?.origin === new URL(url).origin
