// Tells a JWT access token from the other tokens that the provider signs with the same keys.

import { decodeProtectedHeader } from 'jose/decode/protected_header'
import { decodeJwt } from 'jose/jwt/decode'
import { toList } from '../common/objects.ts'
import type { Preset } from './presets/preset.ts'
import type { Claims } from './provider.ts'

/** Not verified. Gives no claims for a token that is not a JWT. */
export function claimsIn(token: string): Claims {
  try {
    return decodeJwt(token)
  } catch {
    return {}
  }
}

/** Not verified either. */
export function headerOf(token: string): Claims {
  try {
    return decodeProtectedHeader(token)
  } catch {
    return {}
  }
}

/** RFC 9068, 2.1. */
export const isTypedAsAccessToken = (token: string): boolean =>
  /^(application\/)?at\+jwt$/i.test(`${headerOf(token).typ}`)

export const scopesIn = ({ scope, scp }: Claims): string[] =>
  toList(scope ?? scp ?? []).flatMap((each) => `${each}`.split(' '))

/** One that is bound to a key, by `cnf`, does not count: only the provider could check the proof. */
export function isBearerJwt(token: string, preset: Preset): boolean {
  const claims = claimsIn(token)
  const { typ = 'Bearer', token_use = 'access', events, at_hash, cnf, scope, scp } = claims
  const isOtherKind = typ !== 'Bearer' || token_use !== 'access' || [events, at_hash, cnf].some(Boolean)
  const isMarked = isTypedAsAccessToken(token) || (scope ?? scp) !== undefined
  return !isOtherKind && (isMarked || !!preset.isAccessToken?.(claims))
}

export function isForOwnAudience(
  { aud, client_id }: Claims,
  clientId: string,
  { ownAudiences = [] }: Preset,
): boolean {
  return (
    ownAudiences === 'any' ||
    toList(aud ?? client_id).some((each) => [clientId, ...ownAudiences].includes(`${each}`))
  )
}
