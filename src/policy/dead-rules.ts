// Finds the rules of a valid policy that can never apply. In a deny rule, such a mistake leaves a route open.

import { toList } from '../common/objects.ts'
import { decodePath } from '../common/url-path.ts'
import type { PolicyProblem } from './compile.ts'
import { needsLogin } from './criteria/index.ts'
import { dateRange } from './criteria/time.ts'
import { type Advice, deadOperand, deadPath, never } from './dead-operands.ts'
import {
  domainOf,
  type Group,
  groupsOf,
  type Member,
  matchersOf,
  memberOf,
  operandsFor,
  shorthandGroup,
} from './written-rules.ts'

/** What is known of the requests that reach the policy. */
export interface RouteContext {
  /** The text that all their paths start with. */
  pathStart: string
  seesCertificates: boolean
  /** The names of its login providers and trusted issuers. */
  providers: readonly string[]
  takesWorkloads: boolean
  nowMs: number
  /** The criteria that the route's other keys stand for, such as `accept`, each with its key. */
  shorthands: { criterion: string; key: string }[]
}

/** A request has one of each, so two different values can't both hold. */
const SINGLE_VALUED = [
  'email',
  'user',
  'domain',
  'http_method',
  'http_path',
  'source_principal',
  'service_account',
  'provider',
]
const TAKE_TEXT = [...SINGLE_VALUED, 'groups', 'claim']

/** The paths start at the route. */
export function deadRules(document: unknown, context: RouteContext): PolicyProblem[] {
  const groups = groupsOf(document)
  const shorthands = context.shorthands.map(({ criterion, key }) =>
    shorthandGroup(memberOf(criterion, true, [key])),
  )
  const found = groups.flatMap((group) => [
    at(group, deadGroup(group)),
    ...group.members.map((member) => at(member, deadCriterion(member, context))),
  ])
  return [...found, ...overruled([...groups, ...shorthands], context)].flat()
}

const at = ({ path }: Group | Member, advice: Advice | undefined): PolicyProblem[] =>
  advice ? [{ path, ...advice }] : []

function deadCriterion(
  member: Member,
  { pathStart, seesCertificates, providers, nowMs }: RouteContext,
): Advice | undefined {
  const { name, value } = member
  if (!seesCertificates && (name === 'client_certificate' || name === 'source_principal')) {
    return never('no client is asked for a certificate', 'Set downstream_mtls.')
  }
  if (name === 'date') {
    const { after, before } = dateRange(value)
    if (after >= before) return never('"after" is not earlier than "before"', 'Swap the two dates.')
    return before <= nowMs
      ? never('its last day has passed', 'Remove the rule, or move "before".')
      : undefined
  }
  if (name === 'provider') {
    const named = operandsFor(member, /^(is|in|not|not_in)$/)
    const other = named.find((each) => !providers.includes(each))
    const why = `the route accepts no provider named ${JSON.stringify(other)}`
    if (other) {
      return never(
        why,
        `It accepts: ${providers.join(', ')}. See its login_providers and identity_providers.`,
      )
    }
  }
  if (!TAKE_TEXT.includes(name)) return undefined
  for (const [operator, operands] of matchersOf(member)) {
    if (operator === 'in' && toList(operands).length === 0) return never('its list is empty', 'Fill it in.')
    for (const operand of toList(operands).filter((each) => typeof each === 'string')) {
      const advice =
        name === 'http_path' ? deadPath(operator, operand, pathStart) : deadOperand(name, operator, operand)
      // The rule may still hold: by another value in its list, or because it is negated.
      if (advice) return { ...advice, cause: `${JSON.stringify(operand)} ${advice.cause}` }
    }
  }
  return undefined
}

function deadGroup({ operator, members }: Group): Advice | undefined {
  if (members.length === 0) return never('it has no criteria', 'Fill it in, or remove it.')
  if (operator === 'or') return alwaysHolds(members)
  if (operator !== 'and') return undefined
  const fix = 'To accept either, put them under "or".'
  const has = (name: string) => members.some((member) => member.name === name)
  if (
    has('service_account') &&
    ['authenticated_user', 'user', 'provider', 'email', 'domain', 'device'].some(has)
  ) {
    return never('no caller is both a service account and a person', fix)
  }
  if (has('reject')) return never('"reject" never does', 'Remove it.')
  const starts = operandsOf(members, 'http_path', 'starts_with')
    .flat()
    .sort((a, b) => b.length - a.length)
  if (starts.some((start) => !starts[0]?.startsWith(start))) return never('no path starts in two ways', fix)
  for (const name of SINGLE_VALUED) {
    const [first, ...others] = acceptedValues(members, name)
    if (others.length > 0 && !first?.some((value) => others.every((values) => values.includes(value)))) {
      return never(`no request has two values of ${name}`, fix)
    }
  }
  return undefined
}

/** "Not this one, or not that one" is true of everybody. */
function alwaysHolds(members: Member[]): Advice | undefined {
  const name = SINGLE_VALUED.find((each) => new Set(operandsOf(members, each, 'not').flat()).size > 1)
  const fix = 'To mean neither, write {not_in: [a, b]}.'
  return name ? { cause: `always matches, since no ${name} is two different values`, fix } : undefined
}

/** For each matcher of this criterion with one of these operators, the values that it names. */
const operandsOf = (members: Member[], name: string, ...operators: string[]): string[][] =>
  members
    .filter((member) => member.name === name)
    .flatMap(matchersOf)
    .filter(([operator, operand]) => operators.includes(operator) && operand !== true)
    .map(([, operand]) => toList(operand).map((value) => decodePath(String(value)).toLowerCase()))

/** A rule on whole emails also says which domains it accepts. */
function acceptedValues(members: Member[], name: string): string[][] {
  const emails = name === 'domain' ? operandsOf(members, 'email', 'is', 'in') : []
  return [...operandsOf(members, name, 'is', 'in'), ...emails.map((list) => list.map(domainOf))]
}

/** The allow rules that can't change the outcome, since a wider rule decides first. */
function overruled(groups: Group[], { takesWorkloads }: RouteContext): PolicyProblem[][] {
  const holdsFor = (action: string, name: string) =>
    groups.some(({ operator, members, ...group }) => {
      const matches = (member: Member) => member.name === name
      const holds = operator === 'or' ? members.some(matches) : operator === 'and' && members.every(matches)
      return group.action === action && members.length > 0 && holds
    })
  const deniesAll = holdsFor('deny', 'accept')
  const admitsAll = holdsFor('allow', 'accept')
  const admitsPeople = holdsFor('allow', 'authenticated_user')
  const isForWorkloads = (name: string) => takesWorkloads && ['user', 'provider', 'claim'].includes(name)
  const narrowsPeople = ({ name }: Member) =>
    needsLogin(name) && name !== 'authenticated_user' && !isForWorkloads(name)
  const fix = 'Any one allow rule is enough to pass. Remove the wider one, or put the two under one "and".'

  return groups
    .filter(({ action }) => action === 'allow')
    .map((group) => {
      if (deniesAll) {
        return at(group, { cause: 'never applies, since a deny rule refuses everyone', fix: 'Remove one.' })
      }
      if (admitsAll && group.members.some(({ name }) => name !== 'accept')) {
        return at(group, { cause: 'restricts nothing, since the route also allows everyone', fix })
      }
      const cause = 'keeps no person out, since the route also allows everyone who signs in'
      return at(group, admitsPeople && group.members.some(narrowsPeople) ? { cause, fix } : undefined)
    })
}
