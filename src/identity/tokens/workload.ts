import { LRUCache } from 'lru-cache'
import { MINUTE_MS, SECOND_MS } from '../../common/clock.ts'
import { describeError } from '../../common/errors.ts'
import { MIB } from '../../common/memory.ts'
import { detached } from '../../common/text.ts'
import type { TrustedIssuer } from '../../config/config.ts'
import { authenticationIn } from '../../idp/authentication.ts'
import { ProviderRefusal } from '../../idp/provider.ts'
import type { IdentityDependencies } from '../dependencies.ts'
import { type Principal, validUntil } from '../principal.ts'
import { requireUsableClaims, workloadUser } from '../user.ts'

/** A token is verified again after this long, so that a withdrawn key stops counting. */
const TRUST_MS = 5 * MINUTE_MS
const MAX_TOKEN_LENGTH = 16 * 1024
const MAX_CACHED_CHARACTERS = 8 * MIB

interface Entry {
  principal: Principal
  issuer: TrustedIssuer
  untilMs: number
}

type Dependencies = Pick<IdentityDependencies, 'providers' | 'clock' | 'log'>

/** The tokens of trusted issuers. A good one is cached in memory, and nothing is stored. */
export class WorkloadTokens {
  readonly #deps: Dependencies
  readonly #verified = new LRUCache<string, Entry>({ maxSize: MAX_CACHED_CHARACTERS })

  constructor(deps: Dependencies) {
    this.#deps = deps
  }

  /** The answer is immediate if it is in the cache. */
  identify(
    token: string,
    accepted: readonly TrustedIssuer[],
    { nowMs, requestId }: { nowMs: number; requestId: string },
  ): Principal | Promise<Principal | undefined> {
    const cached = this.#verified.get(token)
    if (cached && nowMs < cached.untilMs && accepted.includes(cached.issuer)) return cached.principal
    return this.#verify(token, accepted).catch((error) => {
      if (!(error instanceof ProviderRefusal)) throw error
      this.#deps.log.info(
        { request_id: requestId, error: describeError(error) },
        'a bearer token was refused',
      )
      return undefined
    })
  }

  async #verify(token: string, accepted: readonly TrustedIssuer[]): Promise<Principal> {
    const { providers, clock } = this.#deps
    if (token.length > MAX_TOKEN_LENGTH) throw new ProviderRefusal('it is past the limit of 16 KiB')
    const { issuer, claims } = await (await providers.trustedIssuers()).verify(token, accepted)
    // Its id is made of `sub` alone.
    requireUsableClaims({ ...claims, oid: undefined })
    const expiresAtMs = Number(claims.exp) * SECOND_MS
    const untilMs = Math.min(clock() + TRUST_MS, expiresAtMs)
    const principal = {
      expiresAtMs,
      validity: validUntil(untilMs),
      user: workloadUser(issuer.name, claims),
      authentication: authenticationIn(claims, clock()),
    }
    // The claims take about twice the room of the token that holds them.
    this.#verified.set(detached(token), { principal, issuer, untilMs }, { size: 3 * token.length })
    return principal
  }
}
