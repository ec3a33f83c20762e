import { asciiLowerCase, isRecord } from '../../common/text.ts'
import { type Criterion, InvalidPolicy, NO_SESSION, type Place, result, type Test } from '../criterion.ts'
import type { Subject } from '../input.ts'
import { listMatcher, stringMatcher } from '../matchers.ts'
import { requireNotFalse } from './request.ts'

/** Why a fact about the subject can't be relied on. */
type Doubt = 'email-unverified' | 'email-malformed' | 'groups-incomplete' | 'not-a-person'

const ONE_AT_SIGN = /^[^@]+@[^@]+$/
const NO_VALUES: readonly unknown[] = []

const personDoubt = (subject: Subject): Doubt | undefined =>
  subject.serviceAccount === undefined ? undefined : 'not-a-person'

const groupsDoubt = (subject: Subject): Doubt | undefined =>
  subject.groupsIncomplete ? 'groups-incomplete' : undefined

function emailDoubt(subject: Subject): Doubt | undefined {
  if (subject.email !== '' && !ONE_AT_SIGN.test(subject.email)) return 'email-malformed'
  return subject.emailUnverified ? 'email-unverified' : personDoubt(subject)
}

/**
 * A test that is never true without a session. A doubtful fact takes whichever value refuses access,
 * with one exception: a plain deny rule aimed at somebody else leaves an unverified email or a machine be.
 */
function subjectTest(
  name: string,
  place: Place,
  matches: (subject: Subject) => boolean,
  doubtOf: (subject: Subject) => Doubt | undefined,
): Test {
  const passed = result(true, `${name}-ok`)
  const failed = result(false, `${name}-unauthorized`)
  const grants = (place.action === 'allow') !== place.negated
  const plainDeny = place.action === 'deny' && !place.negated
  return ({ subject }) => {
    if (!subject) return NO_SESSION
    const doubt = doubtOf(subject)
    if (!doubt) return matches(subject) ? passed : failed
    if (plainDeny && doubt === 'not-a-person') return failed
    if (plainDeny && doubt === 'email-unverified') return matches(subject) ? passed : failed
    return result(!grants, doubt)
  }
}

export const authenticatedUser: Criterion = (value, place) => {
  requireNotFalse(value)
  return subjectTest('user', place, () => true, personDoubt)
}

export const user: Criterion = (value, place) => {
  const matches = stringMatcher(value)
  return subjectTest('user', place, ({ id }) => matches(id), personDoubt)
}

export const email: Criterion = (value, place) => {
  const matches = stringMatcher(value, asciiLowerCase)
  return subjectTest('email', place, (subject) => matches(subject.email), emailDoubt)
}

export const domain: Criterion = (value, place) => {
  const matches = stringMatcher(value, asciiLowerCase)
  const hasDomain = ({ email }: Subject) => email !== '' && matches(email.slice(email.indexOf('@') + 1))
  return subjectTest('domain', place, hasDomain, emailDoubt)
}

export const groups: Criterion = (value, place) => {
  // Groups are strings, and YAML reads a group id of digits as a number.
  const asText = (operand: unknown) => (typeof operand === 'number' ? String(operand) : operand)
  const matches = listMatcher(
    isRecord(value)
      ? Object.fromEntries(Object.entries(value).map(([name, operand]) => [name, asText(operand)]))
      : asText(value),
  )
  return subjectTest('groups', place, (subject) => matches(subject.groups), groupsDoubt)
}

export const claim: Criterion = (value, place) => {
  const name = place.subPath
  if (!name) throw new InvalidPolicy('names no claim', 'Write claim/<name>, as in claim/family_name.')
  const matches = listMatcher(value)
  const doubtOf = name === 'groups' ? groupsDoubt : name === 'email' ? emailDoubt : personDoubt
  return subjectTest('claim', place, ({ claims }) => matches(claims.get(name) ?? NO_VALUES), doubtOf)
}

export const serviceAccount: Criterion = (value, place) => {
  requireNotFalse(value)
  const matches = stringMatcher(value === true ? {} : value)
  const isAccount = ({ serviceAccount }: Subject) => serviceAccount !== undefined && matches(serviceAccount)
  return subjectTest('service-account', place, isAccount, () => undefined)
}
