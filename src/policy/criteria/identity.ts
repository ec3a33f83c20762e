import { asBoolean, BOOLEAN_CLAIMS, EVERY_OTHER_CLAIM } from '../../common/claims.ts'
import { isRecord } from '../../common/objects.ts'
import { asciiLowerCase } from '../../common/text.ts'
import { type Criterion, InvalidPolicy } from '../criterion.ts'
import { ABSENT, doubtful, factTest, MissingFact, NO_SESSION, NOT_A_PERSON, unknown } from '../facts.ts'
import { isWorkloadId, type PolicyInput, type PolicyUser } from '../input.ts'
import { listMatcher, possibleStarts, stringMatcher } from '../matchers.ts'
import { requireNotFalse } from './request.ts'

/** Blanks around it, or a final dot, would slip past a deny rule and still name the same mailbox. */
const WELL_FORMED_EMAIL = /^[^@\s][^@]*@[^@\s]*[^@\s.]$/
const MALFORMED_EMAIL = unknown('email-malformed')
const INCOMPLETE_GROUPS = unknown('groups-incomplete')
const UNRESOLVED_CLAIM = unknown('claim-unresolved')
/** `mail` stands in for a missing `email`. */
const EMAIL_CLAIMS = ['email', 'mail']

type Reader<T> = (user: PolicyUser, input: PolicyInput) => T | MissingFact

const ofUser =
  <T>(read: Reader<T>) =>
  (input: PolicyInput) =>
    input.user ? read(input.user, input) : NO_SESSION

/** A service account is Limen's own, so the provider says nothing of it. */
const fromProvider = <T>(read: Reader<T>) =>
  ofUser((user, input) => (user.serviceAccount === undefined ? read(user, input) : NOT_A_PERSON))

const ofPerson = <T>(read: Reader<T>) =>
  fromProvider((user, input) => (user.isMachine ? NOT_A_PERSON : read(user, input)))

const lacking = (unresolvedClaims: readonly string[]): MissingFact =>
  unresolvedClaims.includes(EVERY_OTHER_CLAIM) ? UNRESOLVED_CLAIM : ABSENT

const readPersonId = ofPerson(({ id }) => id)

const readEmail = ofPerson(({ email, unresolvedClaims }, input) => {
  if (email === '') return unresolvedClaims.includes('email') ? UNRESOLVED_CLAIM : lacking(unresolvedClaims)
  return WELL_FORMED_EMAIL.test(email) ? doubtful('email-unverified', email, input) : MALFORMED_EMAIL
})

/** The email, for a rule that takes it to show where the user belongs. */
function readDomainEmail(input: PolicyInput): string | MissingFact {
  const address = readEmail(input)
  return address instanceof MissingFact ? address : doubtful('domain-unverified', address, input)
}

export const authenticatedUser: Criterion = (value, context) => {
  requireNotFalse(value)
  return factTest(context, {
    name: 'user',
    read: (input) => (input.afterLogin ? 'somebody' : readPersonId(input)),
    matches: (id) => id !== undefined,
  })
}

/** No login gives a name that starts with a trusted issuer's, so none helps with a rule that lists only such names. */
function unlessOnlyWorkloads(
  matcher: unknown,
  read: (input: PolicyInput) => string | MissingFact,
): typeof read {
  const starts = possibleStarts(matcher)
  if (!starts) return read
  return (input) => {
    const issuers = input.afterLogin?.issuers
    const namesOnlyWorkloads = issuers && starts.every((start) => isWorkloadId(start, issuers))
    return namesOnlyWorkloads ? ABSENT : read(input)
  }
}

const readId = fromProvider(({ id }) => id)

export const user: Criterion = (value, context) =>
  factTest(context, { name: 'user', matches: stringMatcher(value), read: unlessOnlyWorkloads(value, readId) })

export const provider: Criterion = (value, context) => {
  const read = fromProvider((user) => user.provider ?? ABSENT)
  return factTest(context, {
    name: 'provider',
    read: (input) => input.afterLogin?.provider ?? read(input),
    matches: stringMatcher(value),
  })
}

export const email: Criterion = (value, context) => {
  // `ends_with: "@example.com"` is a rule on the domain in all but name.
  const isOnDomain =
    isRecord(value) && Object.keys(value).some((name) => /^(ends_with|contains)$/i.test(name))
  const read = isOnDomain ? readDomainEmail : readEmail
  return factTest(context, { name: 'email', read, matches: stringMatcher(value, asciiLowerCase) })
}

export const domain: Criterion = (value, context) =>
  factTest(context, {
    name: 'domain',
    read(input) {
      const address = readDomainEmail(input)
      return address instanceof MissingFact ? address : address.slice(address.indexOf('@') + 1)
    },
    matches: stringMatcher(value, asciiLowerCase),
    requiredToAllow: true,
  })

const withOperands = (matcher: unknown, change: (operand: unknown) => unknown): unknown =>
  isRecord(matcher)
    ? Object.fromEntries(Object.entries(matcher).map(([name, operand]) => [name, change(operand)]))
    : change(matcher)

export const groups: Criterion = (value, context) => {
  // Groups are strings, and YAML reads a group id of digits as a number.
  const asText = (operand: unknown) => (typeof operand === 'number' ? String(operand) : operand)
  const matches = listMatcher(withOperands(value, asText))
  const read = ofUser((user) => {
    // An issuer is trusted to name its machines, and not to put them into the groups of people.
    if (user.isWorkload) return NOT_A_PERSON
    return user.unresolvedClaims.includes('groups') ? INCOMPLETE_GROUPS : user.groups
  })
  return factTest(context, { name: 'groups', read, matches })
}

export const claim: Criterion = (value, context) => {
  const name = context.subPath
  if (!name) throw new InvalidPolicy('names no claim', 'Write claim/<name>, as in claim/family_name.')
  const isPartOf = (whole: string) => name === whole || name.startsWith(`${whole}.`)
  const read: Reader<readonly unknown[]> = ({ claims, unresolvedClaims, isWorkload }, input) => {
    if (unresolvedClaims.some(isPartOf)) return name === 'groups' ? INCOMPLETE_GROUPS : UNRESOLVED_CLAIM
    // Some issuers name a machine by an address, as Google does its service accounts.
    const readAddress = () => (isWorkload ? doubtful('email-unverified', '', input) : readEmail(input))
    const address = EMAIL_CLAIMS.includes(name) && readAddress()
    return address instanceof MissingFact ? address : (claims.get(name) ?? lacking(unresolvedClaims))
  }
  return factTest(context, {
    name: 'claim',
    // A service account's groups are its one claim.
    read: name === 'groups' ? ofUser(read) : fromProvider(read),
    matches: listMatcher(BOOLEAN_CLAIMS.includes(name) ? withOperands(value, asBoolean) : value),
  })
}

export const serviceAccount: Criterion = (value, context) => {
  requireNotFalse(value)
  const read = ofUser((user) => user.serviceAccount ?? ABSENT)
  return factTest(context, {
    name: 'service-account',
    read: (input) => (input.afterLogin ? ABSENT : read(input)),
    matches: stringMatcher(value === true ? {} : value),
    requiredToAllow: true,
  })
}
