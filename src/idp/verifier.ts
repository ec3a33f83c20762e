import type { ServerMetadata } from 'openid-client'
import { type Clock, SECOND_MS, toSeconds } from '../common/clock.ts'
import { ProviderSetupError } from '../common/errors.ts'
import { isRecord, toList } from '../common/objects.ts'
import type { IdpClient } from '../config/config.ts'
import { headerOf, isTypedAsAccessToken } from './access-tokens.ts'
import { CLOCK_LEEWAY_SECONDS, fetchKeys, ProviderKeys } from './jwks.ts'
import { issuersFor } from './presets/entra.ts'
import { presetFor } from './presets/index.ts'
import { type Claims, type LogoutNotice, ProviderRefusal } from './provider.ts'
import type { ProviderFetch } from './replies.ts'

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'
const MAX_LOGOUT_AGE_SECONDS = 300

const textClaim = (value: unknown) => (typeof value === 'string' && value !== '' ? value : undefined)

/** Checks the JWTs that the provider signs for this client. */
export class TokenVerifier {
  readonly #client: IdpClient
  readonly #metadata: () => Promise<ServerMetadata>
  readonly #keys: ProviderKeys
  readonly #clock: Clock

  constructor(
    client: IdpClient,
    metadata: () => Promise<ServerMetadata>,
    fetch: ProviderFetch,
    clock: Clock,
  ) {
    this.#client = client
    this.#metadata = metadata
    this.#clock = clock
    const load = async () => fetchKeys(fetch, `${(await metadata()).jwks_uri}`, presetFor(client).noKeysFix)
    this.#keys = new ProviderKeys(load, clock)
  }

  /** OpenID Connect Core 3.1.3.7. The nonce is checked with the login that it belongs to. */
  async idToken(token: string, fromProvider: boolean): Promise<Claims> {
    const algorithm = /^HS\d{3}$/.exec(`${headerOf(token).alg}`)?.[0]
    if (algorithm && fromProvider) {
      const fix = "In the client's settings at the provider, have ID tokens signed with RS256."
      throw new ProviderSetupError(`it signs ID tokens with the client's secret (${algorithm})`, fix)
    }
    if (!fromProvider && isTypedAsAccessToken(token)) throw new ProviderRefusal('it is an access token')
    const claims = await this.#verify(
      token,
      { audience: this.#client.clientId, requiredClaims: ['sub', 'exp', 'iat'] },
      fromProvider,
    )
    if (isRecord(claims.events) && LOGOUT_EVENT in claims.events) {
      throw new ProviderRefusal('it is a logout token')
    }
    if (toList(claims.aud).length > 1 && claims.azp !== this.#client.clientId) {
      throw new ProviderRefusal('the token was issued to another client')
    }
    return claims
  }

  /** RFC 9068, but for the audience, which is the caller's to check. */
  accessToken(token: string): Promise<Claims> {
    return this.#verify(token, { requiredClaims: ['sub', 'exp'] }, false, presetFor(this.#client).otherIssuer)
  }

  /** OpenID Connect Back-Channel Logout 2.6. Its age is bounded too, so that its `jti` need not be kept for long. */
  async logoutToken(token: string): Promise<LogoutNotice> {
    const requiredClaims = ['iat', 'jti', ...(presetFor(this.#client).logoutOmitsExpiry ? [] : ['exp'])]
    const claims = await this.#verify(token, { audience: this.#client.clientId, requiredClaims }, false)
    const [id, subject, sessionId] = [claims.jti, claims.sub, claims.sid].map(textClaim)
    const expiresAtMs = (Number(claims.iat) + MAX_LOGOUT_AGE_SECONDS + CLOCK_LEEWAY_SECONDS) * SECOND_MS
    const hasLogoutEvent = isRecord(claims.events) && isRecord(claims.events[LOGOUT_EVENT])
    const isLogoutToken = hasLogoutEvent && !('nonce' in claims)
    if (!isLogoutToken || !id) {
      throw new ProviderRefusal('it is not a logout token')
    }
    if (!subject && !sessionId) throw new ProviderRefusal('it names neither a user nor a session')
    if (this.#clock() >= expiresAtMs) throw new ProviderRefusal('it is too old')
    return { id, subject, sessionId }
  }

  async #verify(
    token: string,
    checks: { audience?: string; requiredClaims: string[] },
    fromProvider: boolean,
    otherIssuer?: (claims: Claims) => string,
  ): Promise<Claims> {
    const claims = await this.#keys.verify(token, checks, fromProvider)
    const issuers = issuersFor(claims, (await this.#metadata()).issuer, otherIssuer)
    if (!issuers.some((issuer) => issuer === claims.iss)) {
      throw new ProviderRefusal('the token has another issuer')
    }
    if (Number(claims.iat) > toSeconds(this.#clock()) + CLOCK_LEEWAY_SECONDS) {
      throw new ProviderRefusal('the token was issued in the future; check the clocks')
    }
    return claims
  }
}
