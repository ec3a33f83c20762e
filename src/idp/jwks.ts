import type { JSONWebKeySet } from 'jose'
import {
  JWKSMultipleMatchingKeys,
  JWKSNoMatchingKey,
  JWSSignatureVerificationFailed,
  JWTClaimValidationFailed,
  JWTExpired,
} from 'jose/errors'
import { createLocalJWKSet } from 'jose/jwks/local'
import { type JWTVerifyOptions, jwtVerify } from 'jose/jwt/verify'
import { type Clock, MINUTE_MS } from '../common/clock.ts'
import { describeError, ProviderSetupError, UnavailableError } from '../common/errors.ts'
import { isRecord, toList } from '../common/objects.ts'
import { CachedDocument } from './cached-document.ts'
import { safeDescription } from './description.ts'
import { type Claims, ProviderRefusal } from './provider.ts'
import { type ProviderFetch, readJson } from './replies.ts'

export const CLOCK_LEEWAY_SECONDS = 60
const MAX_AGE_MS = 10 * MINUTE_MS
/** Anyone can send a token that no known key fits, so the refetch that it causes is rate-limited. */
const REFETCH_INTERVAL_MS = 5000
const MAX_REASON_LENGTH = 200

/** A Kubernetes API server answers 406 to a request for plain JSON alone. */
const KEY_SET_TYPES = 'application/json, application/jwk-set+json, */*'

export class ExpiredToken extends ProviderRefusal {}
export class WrongAudience extends ProviderRefusal {}

type KeySet = ReturnType<typeof createLocalJWKSet>

export async function fetchKeys(
  fetch: ProviderFetch,
  location: string,
  fix = 'Have the provider sign its tokens with an RSA or EC key, and publish that.',
): Promise<JSONWebKeySet> {
  const { keys } = (await readJson(
    await fetch(location, { headers: { accept: KEY_SET_TYPES } }),
    'its key set',
    fix,
  )) as Claims
  const signingKeys = toList(keys).filter(
    (key) => isRecord(key) && /^(RSA|EC|OKP)$/.test(`${key.kty}`) && key.use !== 'enc',
  )
  if (signingKeys.length === 0) throw new ProviderSetupError('its key set has no signing key', fix)
  return { keys: signingKeys as JSONWebKeySet['keys'] }
}

/** The provider's signing keys. Unlike jose's remote set, a failed fetch keeps the known ones. */
export class ProviderKeys {
  readonly #keys: CachedDocument<KeySet>
  readonly #clock: Clock
  #refetchedAtMs = -Infinity

  constructor(load: () => Promise<JSONWebKeySet>, clock: Clock) {
    this.#clock = clock
    this.#keys = new CachedDocument(clock, async () => createLocalJWKSet(await load()))
  }

  /** `fromProvider`: the token came straight from the provider, so if no key fits, there is surely a new one. */
  async verify(token: string, options: JWTVerifyOptions, fromProvider: boolean): Promise<Claims> {
    const checks = { ...options, clockTolerance: CLOCK_LEEWAY_SECONDS, currentDate: new Date(this.#clock()) }
    try {
      return await verifyWith(await this.#keys.latest(MAX_AGE_MS), token, checks).catch(async (error) =>
        verifyWith(await this.#keysAfter(error, fromProvider), token, checks),
      )
    } catch (error) {
      throw error instanceof UnavailableError ? error : refusalFor(error)
    }
  }

  /** Fetches the keys anew if that could mend `error`. Some providers give a new key the old one's id, or none. */
  async #keysAfter(error: unknown, fromProvider: boolean): Promise<KeySet> {
    const isUnknown = error instanceof JWKSNoMatchingKey
    const mayBeReplaced =
      error instanceof JWSSignatureVerificationFailed || error instanceof JWKSMultipleMatchingKeys
    const isRateLimited = !fromProvider && this.#clock() - this.#refetchedAtMs < REFETCH_INTERVAL_MS
    if (!(isUnknown || mayBeReplaced) || isRateLimited) throw error
    this.#refetchedAtMs = this.#clock()
    // A stranger's wrong signature is far more likely a forgery than a new key, so an outage does not excuse it.
    return this.#keys.recent(0).catch((outage) => Promise.reject(isUnknown || fromProvider ? outage : error))
  }
}

function refusalFor(error: unknown): ProviderRefusal {
  // The library quotes parts of the token's header, which anyone can write.
  const reason = `invalid token: ${safeDescription(describeError(error).slice(0, MAX_REASON_LENGTH))}`
  if (error instanceof JWTExpired && error.claim === 'exp') return new ExpiredToken(reason)
  if (error instanceof JWTClaimValidationFailed && error.claim === 'aud') return new WrongAudience(reason)
  return new ProviderRefusal(reason)
}

async function verifyWith(keys: KeySet, token: string, checks: JWTVerifyOptions): Promise<Claims> {
  try {
    return (await jwtVerify(token, keys, checks)).payload
  } catch (error) {
    if (!(error instanceof JWKSMultipleMatchingKeys)) throw error
    // The token names no key id.
    for await (const key of error) {
      const verified = await jwtVerify(token, key, checks).catch((refusal) => {
        // Claims are looked at only once the signature has been found right.
        if (refusal instanceof JWTExpired || refusal instanceof JWTClaimValidationFailed) throw refusal
      })
      if (verified) return verified.payload
    }
    throw error
  }
}
