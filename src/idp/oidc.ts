import * as oidc from 'openid-client'
import { type Clock, HOUR_MS, SECOND_MS } from '../common/clock.ts'
import { describeError } from '../common/errors.ts'
import type { IdpClient } from '../config/config.ts'
import { stepUpParams } from '../http/step-up.ts'
import { claimsIn, isBearerJwt, isForOwnAudience, scopesIn } from './access-tokens.ts'
import { authenticationAtLogin } from './authentication.ts'
import { CachedDocument } from './cached-document.ts'
import { adviceOn, configure, discover, scopesFor } from './discovery.ts'
import { classify } from './errors.ts'
import { type Found, markUnresolved, withLookup, withoutUserinfo } from './lookups.ts'
import { isMachine, presetFor, requestParams } from './presets/index.ts'
import type { Preset } from './presets/preset.ts'
import {
  type Advisor,
  type Claims,
  type Grant,
  isSameUser,
  type LoginAttempt,
  type LoginWishes,
  type LogoutNotice,
  type Provider,
  ProviderRefusal,
  type ProviderTokens,
} from './provider.ts'
import { type ProviderFetch, Throttled } from './replies.ts'
import { TokenEndpoint } from './token-endpoint.ts'
import { hasUserinfo, refusingFetch, withUserinfo } from './userinfo.ts'
import { TokenVerifier } from './verifier.ts'

/** A login refetches a discovery document older than this, so that nobody is sent to a provider that is down. */
const LOGIN_PROBE_MS = 5 * SECOND_MS

export class OidcProvider implements Provider {
  readonly #client: IdpClient
  readonly #preset: Preset
  readonly #discovery: CachedDocument<oidc.ServerMetadata>
  readonly #verifier: TokenVerifier
  readonly #tokens: TokenEndpoint
  readonly #fetch: ProviderFetch
  readonly #clock: Clock

  constructor(
    client: IdpClient,
    { fetch, clock, log }: { fetch: ProviderFetch; clock: Clock; log: Advisor },
  ) {
    const preset = presetFor(client)
    this.#client = client
    this.#fetch = fetch
    this.#clock = clock
    this.#preset = preset
    this.#discovery = new CachedDocument(clock, async (isFirst) => {
      const metadata = preset.metadata ?? (await discover(client, preset, fetch))
      for (const { message, fix } of isFirst ? adviceOn(client, preset, metadata) : []) {
        log.warn({ fix }, message)
      }
      return metadata
    })
    this.#verifier = new TokenVerifier(client, this.#metadata, fetch, clock)
    this.#tokens = new TokenEndpoint(client, this.#metadata, fetch, clock)
  }

  readonly #metadata = () => this.#discovery.latest(HOUR_MS)

  async authorizationUrl(
    attempt: LoginAttempt,
    { chooseAccount, stepUp, forcesLogin }: LoginWishes = {},
  ): Promise<string> {
    const metadata = await this.#discovery.recent(LOGIN_PROBE_MS)
    const { fixedParams, noPkce, chooserPrompt = 'login' } = this.#preset
    const { max_age: usualMaxAge } = requestParams(this.#client)
    const params = {
      scope: scopesFor(this.#client, this.#preset, metadata).join(' '),
      ...requestParams(this.#client),
      ...stepUpParams(stepUp),
      // The exchange holds every login to the operator's own `max_age`, so a route can only lower it.
      ...(Number(usualMaxAge) * SECOND_MS < (stepUp?.maxAgeMs ?? 0) && { max_age: usualMaxAge }),
      ...(forcesLogin && { prompt: 'login' }),
      ...fixedParams,
      ...(chooseAccount && chooserPrompt && { prompt: chooserPrompt }),
      ...(!noPkce && {
        code_challenge: await oidc.calculatePKCECodeChallenge(attempt.codeVerifier),
        code_challenge_method: 'S256',
      }),
      redirect_uri: attempt.redirectUri,
      state: attempt.state,
      nonce: attempt.nonce,
    }
    return this.#call(async (configuration) => oidc.buildAuthorizationUrl(configuration, params).href)
  }

  async exchange(attempt: LoginAttempt, response: URLSearchParams): Promise<Grant> {
    const tokens = await this.#tokens.exchange(attempt, response)
    const idClaims = await this.#verifier.idToken(tokens.idToken ?? '', true)
    const authentication = authenticationAtLogin(idClaims, this.#clock())
    return { ...(await this.#grantOf(tokens, idClaims)), authentication }
  }

  async refresh({ tokens, claims }: Grant, save: (tokens: ProviderTokens) => Promise<void>): Promise<Grant> {
    // `email_verified` is not kept: it was about the email at that time, which userinfo may since have changed.
    const kept = ['iss', 'sub', ...(tokens.idTokenOnlyClaims ?? [])].filter(
      (name) => name !== 'email_verified',
    )
    const keptClaims = Object.fromEntries(Object.entries(claims).filter(([name]) => kept.includes(name)))
    if (!tokens.refreshToken) return this.#grantOf(tokens, keptClaims)

    const { idToken, ...rotated } = await this.#tokens.refresh(tokens.refreshToken)
    const renewed = { ...tokens, ...rotated }
    await save(renewed)
    // The provider is up, so a limit at userinfo may be one that this user has used up to keep their old claims.
    const grantOf = (newTokens: ProviderTokens, idClaims: Claims) =>
      this.#grantOf(newTokens, idClaims).catch((error): Grant => {
        if (!(error instanceof Throttled)) throw error
        const { email, email_verified, name } = claims
        return {
          tokens: newTokens,
          claims: withoutUserinfo({ ...(!idClaims.email && { email, email_verified }), name, ...idClaims }),
          failedLookups: [{ claim: 'userinfo', error: describeError(error), fix: undefined }],
        }
      })
    // Some providers send the login's ID token again, long after it has expired.
    if (!idToken || idToken === tokens.idToken) return grantOf(renewed, keptClaims)
    const idClaims = await this.#verifier.idToken(idToken, true)
    // OpenID Connect Core 12.2.
    if (!isSameUser(idClaims, claims)) {
      throw new ProviderRefusal('the new ID token is for another user')
    }
    return grantOf({ ...renewed, idToken }, idClaims)
  }

  async revoke(tokens: ProviderTokens): Promise<void> {
    if (this.#preset.revokesWholeGrant || !(await this.#metadata()).revocation_endpoint) return
    await this.#tokens.revoke(tokens)
  }

  get needsRegisteredLogoutUrl(): boolean {
    return this.#preset.needsRegisteredLogoutUrl ?? false
  }

  async logoutUrl(idToken: string | undefined, returnTo: string): Promise<string | undefined> {
    const metadata = await this.#discovery.recent(0)
    if (this.#preset.logoutUrl) return this.#preset.logoutUrl(metadata, returnTo).href
    if (!metadata.end_session_endpoint) return undefined
    const params = { ...(idToken && { id_token_hint: idToken }), post_logout_redirect_uri: returnTo }
    return this.#call(async (configuration) => oidc.buildEndSessionUrl(configuration, params).href)
  }

  /** Userinfo is asked wherever it could answer, since only that notices a token that has been revoked. */
  async verifyAccessToken(token: string, checksAudience: boolean): Promise<Claims> {
    const own = await this.#verifiedClaims(token)
    const isVerified = !(own instanceof ProviderRefusal)
    const isForUs =
      isVerified && (checksAudience || isForOwnAudience(own, this.#client.clientId, this.#preset))
    const mayAsk = hasUserinfo(await this.#metadata(), this.#client)
    const hasOpenId = isVerified && scopesIn(own).includes('openid')
    if (isForUs) {
      const isWhole =
        !mayAsk || this.#preset.userinfoIsOtherAudience || (!hasOpenId && isMachine(own, this.#preset))
      if (isWhole) return this.#withoutLookups(own)
    }

    const whyNot = isVerified ? 'its audience is not in idp_access_token_allowed_audiences' : own.message
    if (!mayAsk) throw new ProviderRefusal(whyNot)
    const info = await this.#userinfo(token, oidc.skipSubjectCheck).catch((error) => {
      if (!(error instanceof ProviderRefusal) || (isForUs && hasOpenId)) throw error
      if (!isForUs) throw Object.assign(new ProviderRefusal(whyNot), { cause: error })
    })
    // The caller chooses a token's scopes, so leaving `openid` out must not hide what a deny rule reads.
    if (!info) return withoutUserinfo({ email_verified: false, ...claimsIn(token) })
    // Userinfo has just accepted the token, so these claims can be trusted even if its signature could not be checked.
    const { aud, exp, email, email_verified, client_id, cid, azp } = claimsIn(token)
    const claims = withUserinfo(
      isVerified ? own : { aud, exp, email, email_verified, client_id, cid, azp },
      info,
    )
    return (await this.#withGroups(claims, token)).claims
  }

  async verifyIdentityToken(token: string): Promise<Claims> {
    const claims = await this.#verifier.idToken(token, false)
    return markUnresolved(this.#withoutLookups(claims), this.#preset.accessTokenClaims ?? [])
  }

  verifyLogoutToken(token: string): Promise<LogoutNotice> {
    return this.#verifier.logoutToken(token)
  }

  async #verifiedClaims(token: string): Promise<Claims | ProviderRefusal> {
    if (!isBearerJwt(token, this.#preset)) {
      return new ProviderRefusal('it is no access token that Limen can verify')
    }
    return this.#verifier
      .accessToken(token)
      .catch((error) => (error instanceof ProviderRefusal ? error : Promise.reject(error)))
  }

  async #grantOf(tokens: ProviderTokens, idClaims: Claims): Promise<Grant> {
    const asksUserinfo = hasUserinfo(await this.#metadata(), this.#client)
    const info = asksUserinfo ? await this.#userinfo(tokens.accessToken, `${idClaims.sub}`) : {}
    const idTokenOnlyClaims = Object.keys(idClaims).filter((name) => !(name in info))
    // This token came straight from the provider, so it needs no verifying.
    const inAccessToken = claimsIn(tokens.accessToken)
    const roles = (this.#preset.accessTokenClaims ?? []).map((name) => [name, inAccessToken[name]])
    const claims = withUserinfo({ ...Object.fromEntries(roles), ...idClaims }, info)
    return {
      tokens: { ...tokens, idTokenOnlyClaims },
      ...(await this.#withGroups(claims, tokens.accessToken)),
    }
  }

  async #withGroups(claims: Claims, accessToken: string): Promise<Found> {
    const lookup = this.#preset.groupLookup
    if (!lookup?.isNeeded(claims)) return { claims }
    const at = { fetch: this.#fetch, metadata: await this.#metadata() }
    return withLookup({ claims }, 'groups', lookup.fix, async () => ({
      groups: await lookup.fetchGroups(claims, accessToken, at),
    }))
  }

  /** For a token that opens none of the provider's APIs. Its holder's groups are then unknown, and not none. */
  #withoutLookups(claims: Claims): Claims {
    return this.#preset.groupLookup?.isNeeded(claims) ? markUnresolved(claims, ['groups']) : claims
  }

  #userinfo(accessToken: string, subject: string | typeof oidc.skipSubjectCheck): Promise<Claims> {
    return this.#call(
      (configuration) => oidc.fetchUserInfo(configuration, accessToken, subject),
      refusingFetch(this.#fetch, accessToken),
    )
  }

  async #call<T>(
    request: (configuration: oidc.Configuration) => Promise<T>,
    fetch = this.#fetch,
  ): Promise<T> {
    try {
      return await request(
        await configure(this.#client, await this.#metadata(), { fetch, clock: this.#clock }),
      )
    } catch (error) {
      throw await classify(error, this.#preset)
    }
  }
}
