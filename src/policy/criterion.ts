import { SetupError } from '../common/errors.ts'
import type { PolicyInput } from './input.ts'

export interface Result {
  /** `undefined` means undecided: it depends on a login or a device that the caller has yet to show. */
  readonly holds: boolean | undefined
  readonly reasons: readonly string[]
}

export type Test = (input: PolicyInput) => Result

/** Where a criterion stands in its policy. */
export interface CriterionContext {
  action: 'allow' | 'deny'
  /** Under `not` or `nor`. */
  negated: boolean
  /** What follows the first slash of the key, as in `claim/groups`. */
  subPath: string
}

/** Turns a criterion's configured value into its test. Throws `InvalidPolicy` for a bad value. */
export type Criterion = (value: unknown, context: CriterionContext) => Test

export class InvalidPolicy extends SetupError {}

export const USER_UNAUTHENTICATED = 'user-unauthenticated'
export const DEVICE_UNAUTHENTICATED = 'device-unauthenticated'
export const DEVICE_UNAUTHORIZED = 'device-unauthorized'
export const CERTIFICATE_REQUIRED = 'client-certificate-required'
export const CERTIFICATE_INVALID = 'invalid-client-certificate'

export const result = (holds: Result['holds'], reason: string): Result => ({ holds, reasons: [reason] })

/** A test of something that every request has. Its reasons are `<name>-ok` and `<name>-unauthorized`. */
export function named(name: string, holds: (input: PolicyInput) => boolean): Test {
  const passed = result(true, `${name}-ok`)
  const failed = result(false, `${name}-unauthorized`)
  return (input) => (holds(input) ? passed : failed)
}

/** A key such as `claim/groups` has a criterion's name, in any case, and a path after its first slash. */
export function splitKey(key: string): { name: string; subPath: string } {
  const [head = '', ...rest] = key.split('/')
  return { name: head.toLowerCase(), subPath: rest.join('/') }
}
