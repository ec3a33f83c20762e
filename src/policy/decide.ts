// `policy` compiles a route's rules and decides a request by them. Start with `decide` below. `compile.ts` turns the
// config's rules into a tree of tests, `criteria/` has the leaves of that tree, and `facts.ts` says what a missing or
// doubtful fact means.

import type { Policy } from './compile.ts'
import { wantedDeviceType } from './criteria/device.ts'
import {
  CERTIFICATE_INVALID,
  CERTIFICATE_REQUIRED,
  DEVICE_UNAUTHORIZED,
  USER_UNAUTHENTICATED,
} from './criterion.ts'
import { doubtCombinations } from './facts.ts'
import type { PolicyInput } from './input.ts'
import { union } from './rule.ts'

export type Decision = { reasons: readonly string[] } & Pick<PolicyInput, 'without'> &
  (
    | { kind: 'allow' }
    /** Without `admitsPeople`, only a machine's token could help. */
    | { kind: 'login'; admitsPeople: boolean }
    | { kind: 'device'; deviceType: string }
    | { kind: 'deny'; status: 400 | 403 | 404 | 450 | 495 }
  )

const STRICTNESS = { allow: 0, device: 1, login: 2, deny: 3 }

/** A denial outranks a demand for a login or a device, since neither could then change the outcome. */
export const isStricter = (a: Decision, b: Decision): boolean => STRICTNESS[a.kind] > STRICTNESS[b.kind]

/** A request must pass with its facts as claimed, and also with the doubtful ones absent. */
export function decide(policy: Policy, input: PolicyInput): Decision {
  let strictest = decideAsGiven(policy, input)
  for (const without of doubtCombinations(input)) {
    const decision = decideAsGiven(policy, { ...input, without })
    if (isStricter(decision, strictest)) strictest = { ...decision, without }
  }
  return strictest
}

function decideAsGiven(policy: Policy, input: PolicyInput): Decision {
  const allow = policy.allow.test(input)
  const deny = policy.deny.test(input)
  if (deny.holds) return denial(deny.reasons, deny.reasons.some(isCertificateFault))
  if (allow.holds === false) return denial(allow.reasons, false)
  // An undecided deny rule blocks an allow, since an anonymous caller may be the very user that it names.
  if (allow.holds && deny.holds === false) return { kind: 'allow', reasons: allow.reasons }

  if (input.user) {
    const reasons = union(allow.reasons, deny.reasons)
    return { kind: 'device', deviceType: wantedDeviceType(reasons), reasons }
  }
  const admitsPeople = policy.loginProviders.some((provider) => {
    const person = { ...input, afterLogin: { provider, issuers: policy.issuers } }
    return policy.allow.test(person).holds !== false && !policy.deny.test(person).holds
  })
  return { kind: 'login', admitsPeople, reasons: [USER_UNAUTHENTICATED] }
}

function denial(reasons: readonly string[], isForCertificate: boolean): Decision {
  if (isForCertificate) return { kind: 'deny', status: 495, reasons }
  return {
    kind: 'deny',
    status: reasons.includes(DEVICE_UNAUTHORIZED) ? 450 : 403,
    reasons: reasons.length > 0 ? reasons : ['no-allow-rule'],
  }
}

const isCertificateFault = (reason: string): boolean =>
  reason === CERTIFICATE_REQUIRED || reason === CERTIFICATE_INVALID
