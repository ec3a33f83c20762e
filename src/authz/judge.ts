import { type Decision, decide } from '../policy/decide.ts'
import type { PolicyInput } from '../policy/input.ts'
import type { Reading } from '../routing/resolve.ts'

export interface Verdict {
  decision: Decision
  /** The reading that decided. */
  reading: Reading
}

/** Allows only what every reading of the path allows. Check and `limen explain` both decide here. */
export function judge(readings: Reading[], input: PolicyInput): Verdict {
  let allowed: Verdict | undefined
  for (const reading of readings) {
    const decision = decide(
      reading.route.policy,
      reading.path === input.path ? input : { ...input, path: reading.path },
    )
    if (decision.kind !== 'allow') return { decision, reading }
    allowed ??= { decision, reading }
  }
  if (!allowed) throw new Error('A request has no reading of its path.')
  return allowed
}
