// What a second decision of an open stream comes to.

import { MINUTE_MS } from '../../common/clock.ts'
import type { Validity } from '../../identity/principal.ts'
import { USER_UNAUTHENTICATED } from '../../policy/criterion.ts'
import type { Decision } from '../../policy/decide.ts'
import type { Check } from '../check.ts'
import { type Place, placeOf, type StreamTicket } from './ticket.ts'

/** Covers what nothing announces, such as the expiry of a client certificate's issuer. */
const LONGEST_VALID_MS = 5 * MINUTE_MS
const CLOCK_RULE_MS = 500

export type Review =
  /** It need not be decided again while `validity` holds, unless the config changes. */
  | { kind: 'keep'; validity: Validity }
  | { kind: 'end'; reasons: readonly string[] }
  /** The store or the provider is down, so there is no telling. */
  | { kind: 'unknown' }

export function reviewOf(ticket: StreamTicket, check: Check, decision: Decision): Review {
  const { route, principal, outage } = check
  if (!coversPlace(placeOf(route), ticket.place)) return { kind: 'end', reasons: ['route-not-found'] }
  const hasLostUser = ticket.userId !== undefined && principal?.user.id !== ticket.userId
  if (outage && (hasLostUser || decision.kind !== 'allow')) return { kind: 'unknown' }
  if (hasLostUser) return { kind: 'end', reasons: [USER_UNAUTHENTICATED] }
  if (decision.kind !== 'allow') return { kind: 'end', reasons: decision.reasons }
  return { kind: 'keep', validity: validityOf(check, ticket) }
}

/** The route that is found now decides the stream only if it has the same match, or still has all of its upstreams. */
const coversPlace = (now: Place, then: Place): boolean =>
  now.source === then.source ||
  (then.upstreams.length > 0 && then.upstreams.every((upstream) => now.upstreams.includes(upstream)))

function validityOf(check: Check, { certificate }: StreamTicket): Validity {
  const { readings, route, principal, outage, areDevicesCurrent, nowMs } = check
  const loginAtMs = principal?.authentication?.atMs ?? Infinity
  const agesAtMs = loginAtMs + (route.stepUp?.maxAgeMs ?? Infinity) + 1
  const untilMs = Math.min(
    // Spread out, so that streams that were decided together don't stay together.
    nowMs + LONGEST_VALID_MS * (1 - Math.random() / 2),
    readings.some((reading) => reading.route.policy.readsClock) ? nowMs + CLOCK_RULE_MS : Infinity,
    principal || outage ? (principal?.validity?.untilMs ?? nowMs) : Infinity,
    agesAtMs > nowMs ? agesAtMs : Infinity,
    certificate?.expiresAtMs ?? Infinity,
  )
  const { isCurrent = always } = principal?.validity ?? {}
  return { untilMs, isCurrent: areDevicesCurrent ? both(isCurrent, areDevicesCurrent) : isCurrent }
}

// A closure made in `validityOf` could keep the whole check alive, for each stream.
const always = () => true
const both = (a: () => boolean, b: () => boolean) => () => a() && b()
