// Finds the allow rules that none of a route's providers can satisfy.

import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { toList } from '../common/objects.ts'
import { asciiLowerCase } from '../common/text.ts'
import type { PolicyProblem } from './compile.ts'
import { type Advice, never } from './dead-operands.ts'
import type { Speaker } from './shared-rules.ts'
import { domainOf, type Group, type Member, matchersOf } from './written-rules.ts'

const ON_PEOPLE = ['authenticated_user', 'email', 'domain', 'device']
/** GitHub and GitLab send these as text. */
const TEXT_CLAIMS = /_id$|^ref_protected$/

/** `names` are those of all the config's providers, and `speakers` the route's own. */
export function unmetRules(groups: Group[], speakers: Speaker[], names: readonly string[]): PolicyProblem[] {
  return groups
    .filter(({ operator }) => operator === 'and' || operator === 'or')
    .flatMap(({ action, members }) => members.map((member) => ({ action, member })))
    .flatMap(({ action, member }) => {
      const operands = matchersOf(member).flatMap(([operator, operand]) =>
        /^(is|in|has)$/.test(operator) ? toList(operand) : [],
      )
      const [advice] = operands.flatMap((operand) => whyUnmet(action, member, operand, speakers, names) ?? [])
      return advice ? [{ path: member.path, ...advice }] : []
    })
}

function whyUnmet(
  action: string,
  { name, subPath }: Member,
  operand: unknown,
  speakers: Speaker[],
  names: readonly string[],
): Advice | undefined {
  const text = String(operand)
  const logins = speakers.filter(({ isIssuer }) => !isIssuer)
  const hasIssuers = logins.length < speakers.length
  if (name === 'user') {
    const prefix = names.find((each) => each !== DEFAULT_PROVIDER && text.startsWith(`${each}/`))
    // `allowed_users` holds emails too.
    const isMet =
      speakers.some((each) => each.name === (prefix ?? DEFAULT_PROVIDER)) || (!prefix && text.includes('@'))
    const fix = `Start each id with its provider's name and a slash. This route accepts: ${speakers.map((each) => each.name).join(', ')}.`
    return isMet
      ? undefined
      : never(`${JSON.stringify(text)} is no id of a provider that the route accepts`, fix)
  }
  if (name === 'claim' && hasIssuers) {
    if (/.\*/.test(text)) {
      return never('* is no wildcard here', 'List the values, or use "user" with starts_with.')
    }
    const isUnquoted = typeof operand !== 'string' && TEXT_CLAIMS.test(subPath)
    return isUnquoted
      ? {
          cause: 'does not match the same value as text, which is how CI systems send it',
          fix: 'Put it in quotes.',
        }
      : undefined
  }
  if (action !== 'allow' || !ON_PEOPLE.includes(name)) return undefined
  if (logins.length === 0) {
    return never('only machines can reach this route', 'Admit them by user, provider or claim/NAME.')
  }
  const domain =
    name === 'domain' || (name === 'email' && text.includes('@')) ? asciiLowerCase(domainOf(text)) : undefined
  const isMet = !domain || logins.some(({ emailDomains }) => !emailDomains || emailDomains.includes(domain))
  return isMet
    ? undefined
    : never(
        `${domain} is in the email_domains of none of the route's providers`,
        'Add it there, or accept another provider.',
      )
}
