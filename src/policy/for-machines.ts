import type { Policy } from './compile.ts'
import { readsCaller } from './criteria/index.ts'
import { decide } from './decide.ts'
import type { PolicyInput } from './input.ts'
import { combine, type Rule } from './rule.ts'

const STRANGER: PolicyInput = {
  user: undefined,
  devices: [],
  ip: '',
  nowMs: 0,
  method: '',
  path: '',
  headers: new Map(),
  peerId: '',
  clientCertificate: undefined,
}

/** Nobody is sent to a provider under such a policy, whatever they ask for, from wherever and whenever. */
export function isForMachines(policy: Policy): boolean {
  // A rule that lets a stranger in is no reason to sign in, unless a deny rule has to know who that is.
  const allow = forAnyRequest(policy.allow, asksWho(policy.deny) ? () => true : asksWho)
  const decision = decide({ ...policy, allow, deny: forAnyRequest(policy.deny, () => true) }, STRANGER)
  return decision.kind === 'login' && !decision.admitsPeople
}

/** Somebody may be sent to a provider under such a policy. */
export const signsPeopleIn = (policy: Policy): boolean => policy.asksForLogin && !isForMachines(policy)

const asksWho = ({ criterion, members }: Rule): boolean =>
  criterion ? readsCaller(criterion) : members.some(asksWho)

/** Leaves undecided whatever depends on the request. Of alternatives, it keeps only some. */
function forAnyRequest(rule: Rule, isKept: (alternative: Rule) => boolean): Rule {
  const { label, operator, members } = rule
  if (!operator) return asksWho(rule) ? rule : { ...rule, test: () => ({ holds: undefined, reasons: [] }) }
  const kept = operator === 'or' ? members.filter(isKept) : members
  return combine(
    label,
    operator,
    kept.map((member) => forAnyRequest(member, isKept)),
  )
}
