import { LRUCache } from 'lru-cache'
import { DEFAULT_PROVIDER } from '../../common/claims.ts'
import { MINUTE_MS, SECOND_MS } from '../../common/clock.ts'
import { describeError } from '../../common/errors.ts'
import { MIB } from '../../common/memory.ts'
import { toList } from '../../common/objects.ts'
import { detached } from '../../common/text.ts'
import type { IdpClient } from '../../config/config.ts'
import { digest } from '../../crypto/keys.ts'
import { type Throttle, throttleByProvider } from '../../http/throttle.ts'
import { authenticationIn } from '../../idp/authentication.ts'
import { ProviderRefusal } from '../../idp/provider.ts'
import { ANOTHERS_ID, claimRules, hasAnothersId, type IdentityDependencies } from '../dependencies.ts'
import { type Principal, validUntil } from '../principal.ts'
import { bearerFromClaims, requireUsableClaims } from '../user.ts'

/** The provider is asked again after this long, so that it can revoke a token. */
const TRUST_MS = 5 * MINUTE_MS
const REFUSAL_MS = 30 * SECOND_MS
const MAX_BEARER_LENGTH = 64 * 1024
const MAX_REMEMBERED = 5000
const MAX_REMEMBERED_CHARACTERS = 8 * MIB

export interface BearerRules {
  format: 'idp_access_token' | 'idp_identity_token'
  clients: readonly IdpClient[]
  /** The route's own list, in place of each provider's. */
  audiences: readonly string[] | undefined
}

interface CachedResult {
  principal: Principal | undefined
  untilMs: number
  size: number
}

type Dependencies = Pick<IdentityDependencies, 'settings' | 'providers' | 'clock' | 'log'>

/** The provider's own tokens, used as credentials. Results are cached in memory and never stored. */
export class BearerTokens {
  readonly #deps: Dependencies
  readonly #throttleOf: (provider: string) => Throttle
  readonly #asking = new Map<string, Promise<Principal | undefined>>()
  readonly #results = new LRUCache<string, CachedResult>({
    max: MAX_REMEMBERED,
    maxSize: MAX_REMEMBERED_CHARACTERS,
    sizeCalculation: ({ size }) => size,
  })

  constructor(deps: Dependencies) {
    this.#deps = deps
    this.#throttleOf = throttleByProvider(deps.clock)
  }

  async identify(token: string, rules: BearerRules, ip: string): Promise<Principal | undefined> {
    if (token.length > MAX_BEARER_LENGTH || !/^[\x21-\x7e]+$/.test(token)) return undefined
    const key = digest(
      JSON.stringify([rules.format, rules.clients.map(({ id }) => id), rules.audiences, token]),
    )
    const cached = this.#results.get(key)
    if (cached && this.#deps.clock() < cached.untilMs) return cached.principal

    const asking =
      this.#asking.get(key) ??
      this.#askEach(key, detached(token), rules, ip).finally(() => this.#asking.delete(key))
    this.#asking.set(key, asking)
    return asking
  }

  async #askEach(key: string, token: string, rules: BearerRules, ip: string) {
    const clients = rules.clients.length > 1 ? await clientsFor(token, rules.clients) : rules.clients
    if (clients.length === 0) {
      this.#deps.log.info({ error: "it names none of the route's providers" }, 'a bearer token was refused')
    }
    for (const client of clients) {
      const ask = () => this.#ask(key, token, client, rules)
      // An ID token needs no throttle: it is verified locally, and fetches of the keys have their own rate limit.
      const isThrottled = rules.format === 'idp_access_token'
      const principal = await (isThrottled ? this.#throttleOf(client.provider.name).run(ip, ask) : ask())
      if (principal) return principal
    }
    if (rules.format === 'idp_access_token') {
      this.#results.set(key, { principal: undefined, untilMs: this.#deps.clock() + REFUSAL_MS, size: 1 })
    }
    return undefined
  }

  async #ask(
    key: string,
    token: string,
    client: IdpClient,
    { format, audiences: ownAudiences }: BearerRules,
  ) {
    const { providers, clock, settings, log } = this.#deps
    const {
      id: idpId,
      provider: { name, settings: idpSettings },
    } = client
    const audiences = ownAudiences ?? idpSettings.idp_access_token_allowed_audiences
    const provider = await providers.get(idpId)
    if (!provider) return undefined
    const isAccessToken = format === 'idp_access_token'
    try {
      const claims = await (isAccessToken
        ? provider.verifyAccessToken(token, !!audiences?.length)
        : provider.verifyIdentityToken(token))
      requireUsableClaims(claims)
      if (hasAnothersId(settings, { claims, provider: name })) throw new ProviderRefusal(ANOTHERS_ID)
      const hasAllowedAudience = () =>
        !audiences?.length ||
        toList(claims.aud ?? claims.client_id).some((aud) => audiences.includes(`${aud}`))
      if (isAccessToken && !hasAllowedAudience()) {
        throw new ProviderRefusal('its audience is not in idp_access_token_allowed_audiences')
      }
      const expiresAtMs = Number(claims.exp) * SECOND_MS || undefined
      const untilMs = Math.min(clock() + TRUST_MS, expiresAtMs ?? Infinity)
      const principal = {
        expiresAtMs,
        validity: validUntil(untilMs),
        user: bearerFromClaims(claims, claimRules(settings, idpId)),
        authentication: authenticationIn(claims, clock()),
        tokens: isAccessToken ? { accessToken: token } : { idToken: token },
      }
      this.#results.set(key, { principal, untilMs, size: token.length + JSON.stringify(claims).length })
      return principal
    } catch (error) {
      if (!(error instanceof ProviderRefusal)) throw error
      log.info({ error: describeError(error) }, 'a bearer token was refused')
      return undefined
    }
  }
}

/** An opaque token does not say whose it is. Only the operator's own provider may be shown one on a guess. */
async function clientsFor(token: string, clients: readonly IdpClient[]): Promise<readonly IdpClient[]> {
  const { claimsIn } = await import('../../idp/access-tokens.ts')
  const claims = claimsIn(token)
  if (!claims.iss) return clients.filter(({ provider }) => provider.name === DEFAULT_PROVIDER)
  return (await import('../../idp/token-origin.ts')).clientsAtIssuer(claims, clients)
}
