import type { Policy } from './compile.ts'
import { wantedDeviceType } from './criteria/device.ts'
import {
  CERTIFICATE_INVALID,
  CERTIFICATE_REQUIRED,
  DEVICE_UNAUTHENTICATED,
  DEVICE_UNAUTHORIZED,
  USER_UNAUTHENTICATED,
} from './criterion.ts'
import type { PolicyInput } from './input.ts'
import { union } from './rule.ts'

export type Decision = { reasons: readonly string[] } & (
  | { kind: 'allow' }
  | { kind: 'login' }
  | { kind: 'device'; deviceType: string }
  | { kind: 'deny'; status: 400 | 403 | 404 | 450 | 495 }
)

export function decide(policy: Policy, input: PolicyInput): Decision {
  const allow = policy.allow.test(input)
  const deny = policy.deny.test(input)

  if (deny.holds && deny.reasons.some(isCertificateFault)) {
    return { kind: 'deny', status: 495, reasons: deny.reasons }
  }
  // An unknown user may be the very one that a deny rule names, so this outranks an allow.
  if (allow.reasons.includes(USER_UNAUTHENTICATED) || deny.reasons.includes(USER_UNAUTHENTICATED)) {
    return { kind: 'login', reasons: [USER_UNAUTHENTICATED] }
  }
  if (allow.reasons.includes(DEVICE_UNAUTHENTICATED) || deny.reasons.includes(DEVICE_UNAUTHENTICATED)) {
    const reasons = union(allow.reasons, deny.reasons)
    return { kind: 'device', deviceType: wantedDeviceType(reasons), reasons }
  }
  if (allow.holds && !deny.holds) return { kind: 'allow', reasons: allow.reasons }

  const { reasons } = deny.holds ? deny : allow
  return {
    kind: 'deny',
    status: reasons.includes(DEVICE_UNAUTHORIZED) ? 450 : 403,
    reasons: reasons.length > 0 ? reasons : ['no-allow-rule'],
  }
}

const isCertificateFault = (reason: string): boolean =>
  reason === CERTIFICATE_REQUIRED || reason === CERTIFICATE_INVALID
