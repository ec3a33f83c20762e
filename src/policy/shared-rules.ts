// Finds the rules that more than one provider could satisfy. Any provider can put any email, group or claim into a
// token, so such a rule lets one of them speak for another's users.

import { isDeepStrictEqual } from 'node:util'
import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { toList } from '../common/objects.ts'
import { asciiLowerCase } from '../common/text.ts'
import type { PolicyProblem } from './compile.ts'
import { stringMatcher } from './matchers.ts'
import { OPERATORS, type Operator } from './rule.ts'
import { domainOf, type Group, type Member, matchersOf, operandsFor } from './written-rules.ts'

export interface Speaker {
  name: string
  emailDomains?: readonly string[] | undefined
  isIssuer?: true
}

const NEGATIVE_MATCHER = /^(not|not_in|exclude)$/

export function sharedRules(groups: Group[], speakers: Speaker[]): PolicyProblem[] {
  return groups.flatMap((group) => {
    if (group.action === 'deny' && groups.some((other) => confines(other, group))) return []
    const admitted = speakers.filter((speaker) => !isShutOut(speaker, group))
    return group.members
      .filter((member) => helpsToHave(member, group))
      .flatMap((member) => {
        const rivals = rivalsFor(member, admitted)
        if (rivals.length < 2) return []
        const cause = `could be satisfied by any of the providers ${rivals.map(({ name }) => name).join(', ')}`
        const byDomain = isOnEmail(member) ? ', or give each provider its email_domains' : ''
        return [{ path: member.path, cause, fix: `Put it under one "and" with "provider: NAME"${byDomain}.` }]
      })
  })
}

/** Whether `other` denies by provider wherever `group` could apply, and so limits who can use its exemption. */
function confines({ action, operator, members }: Group, group: Group): boolean {
  const isShared = ({ name, value }: Member) =>
    group.operator === 'and' &&
    group.members.some((own) => own.name === name && isDeepStrictEqual(own.value, value))
  const conditions = operator === 'and' ? members.filter(({ name }) => name !== 'provider') : []
  return action === 'deny' && members.some(({ name }) => name === 'provider') && conditions.every(isShared)
}

/** By a criterion beside the others in an allow rule's `and`. */
function isShutOut({ name: provider }: Speaker, { action, operator, members }: Group): boolean {
  if (action !== 'allow' || operator !== 'and') return false
  return members.some((member) => {
    if (member.name === 'provider') return !stringMatcher(member.value)(provider)
    const ids = member.name === 'user' ? operandsFor(member, /^(is|in|starts_with)$/) : []
    const isOwn = (id: string) => provider === DEFAULT_PROVIDER || id.startsWith(`${provider}/`)
    return ids.length > 0 && !ids.some(isOwn)
  })
}

/** A provider gains nothing by claiming what gets a user denied. */
function helpsToHave(member: Member, { action, operator }: Group): boolean {
  const isWanted = (action === 'allow') !== OPERATORS[operator as Operator].negated
  return matchersOf(member).some(([matcher]) => NEGATIVE_MATCHER.test(matcher) !== isWanted)
}

const isOnEmail = ({ name, subPath }: Member): boolean =>
  name === 'email' || name === 'domain' || (name === 'claim' && subPath === 'email')

function rivalsFor(member: Member, speakers: Speaker[]): Speaker[] {
  const { name } = member
  const logins = speakers.filter(({ isIssuer }) => !isIssuer)
  const issuers = name === 'claim' ? speakers.filter(({ isIssuer }) => isIssuer) : []
  if (name !== 'claim' && name !== 'groups' && !isOnEmail(member)) return []
  return [...(isOnEmail(member) ? rivalsForEmails(member, logins) : logins), ...issuers]
}

function rivalsForEmails(member: Member, logins: Speaker[]): Speaker[] {
  const isWhole = (operator: string, text: string) =>
    /^(is|in|has|not|not_in|exclude)$/.test(operator) || (operator === 'ends_with' && text.includes('@'))
  const domains = matchersOf(member).flatMap(([operator, operand]) =>
    toList(operand)
      .map(String)
      .filter((text) => isWhole(operator, text))
      .map((text) => asciiLowerCase(domainOf(text))),
  )
  if (domains.length === 0) return logins
  const speakersFor = (domain: string) => {
    const isClaimed = logins.some(({ emailDomains }) => emailDomains?.includes(domain))
    // The top-level provider is the operator's own, so a domain that is given to another is not held against it.
    return logins.filter(({ name, emailDomains }) =>
      emailDomains ? emailDomains.includes(domain) : !(isClaimed && name === DEFAULT_PROVIDER),
    )
  }
  return domains.map(speakersFor).reduce((most, each) => (each.length > most.length ? each : most))
}
