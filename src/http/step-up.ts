// Step-up (RFC 9470): a route may want a more recent or a stronger login than the caller has.

import { SECOND_MS, toSeconds } from '../common/clock.ts'

/** What a route's `max_auth_age` and `acr_values` ask for. Both must hold of the same login. */
export interface StepUp {
  maxAgeMs?: number | undefined
  acrValues?: readonly string[] | undefined
}

/**
 * When and how a user proved who they are, as far as the provider said. Each cookie and script's token carries its
 * own, so neither a refresh nor a later login improves a credential that is already out.
 */
export interface Authentication {
  atMs?: number | undefined
  acr?: string | undefined
}

/** The reasons why a login falls short, as the log gives them, and in words for the user. */
const SHORTFALLS = {
  'auth-time-unknown': 'The identity provider did not say when you signed in (auth_time).',
  'auth-too-old': 'The identity provider did not have you sign in again (max_age).',
  'acr-insufficient': 'The identity provider did not confirm the kind of login that this page needs (acr).',
}
export type Shortfall = keyof typeof SHORTFALLS

export const describeShortfall = (shortfall: Shortfall): string => SHORTFALLS[shortfall]

export function shortfallsOf(
  { maxAgeMs, acrValues }: StepUp = {},
  { atMs, acr }: Authentication = {},
  nowMs: number,
): Shortfall[] {
  const found: Shortfall[] = []
  if (maxAgeMs !== undefined) {
    if (atMs === undefined) found.push('auth-time-unknown')
    else if (nowMs - atMs > maxAgeMs) found.push('auth-too-old')
  }
  if (acrValues && (acr === undefined || !acrValues.includes(acr))) found.push('acr-insufficient')
  return found
}

export const meetsStepUp = (...login: Parameters<typeof shortfallsOf>): boolean =>
  shortfallsOf(...login).length === 0

const JUST_AGED_MS = 10 * SECOND_MS

/** A provider counts whole seconds on its own clock, so it may still take such a login for young enough. */
export function hasJustAged(
  stepUp: StepUp | undefined,
  authentication: Authentication | undefined,
  nowMs: number,
) {
  const isTooOld = (atMs: number) => shortfallsOf(stepUp, authentication, atMs).includes('auth-too-old')
  return isTooOld(nowMs) && !isTooOld(nowMs - JUST_AGED_MS)
}

/** OpenID Connect and RFC 9470 use the same two names. */
export const stepUpParams = ({ maxAgeMs, acrValues }: StepUp = {}): Record<string, string> => ({
  ...(acrValues && { acr_values: acrValues.join(' ') }),
  ...(maxAgeMs !== undefined && { max_age: String(toSeconds(maxAgeMs)) }),
})

export function stepUpFromParams(params: URLSearchParams): StepUp | undefined {
  const [maxAge, acrValues] = [params.get('max_age'), params.get('acr_values')?.split(' ')]
  if (!maxAge && !acrValues) return undefined
  return { maxAgeMs: maxAge ? Number(maxAge) * SECOND_MS : undefined, acrValues }
}

export const STEP_UP_ERROR = 'insufficient_user_authentication'

/** The value of `WWW-Authenticate`. The config allows no quote or backslash in `acr_values`. */
export function stepUpChallenge(stepUp: StepUp): string {
  const params = {
    error: STEP_UP_ERROR,
    error_description: 'A more recent or a stronger login is required',
    ...stepUpParams(stepUp),
  }
  const quoted = Object.entries(params).map(([name, value]) => `${name}="${value}"`)
  return `Bearer ${quoted.join(', ')}`
}
