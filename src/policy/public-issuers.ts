// Some issuers sign a token for anyone who opens an account, with any audience. This finds the rules that such a
// stranger could pass, by trying each criterion with the tokens that the stranger could get.

import { toList } from '../common/objects.ts'
import { trimSlash } from '../common/text.ts'
import { CRITERIA, needsLogin } from './criteria/index.ts'
import type { PolicyInput, PolicyUser } from './input.ts'
import { OPERATORS, type Operator } from './rule.ts'
import { type Group, type Member, matchersOf } from './written-rules.ts'

/** Each with a claim that names the token's owner. */
const PUBLIC_ISSUERS = new Map([
  ['https://token.actions.githubusercontent.com', 'repository'],
  ['https://gitlab.com', 'project_path'],
  ['https://accounts.google.com', 'sub'],
  ['https://app.terraform.io', 'terraform_organization_id'],
  ['https://agent.buildkite.com', 'organization_slug'],
  ['https://oidc.vercel.com', 'owner_id'],
  ['https://api.pulumi.com/oidc', 'org'],
])

/** Gives nothing for an issuer that is not known to be public. */
export const ownerClaimOf = (issuer: string): string | undefined =>
  PUBLIC_ISSUERS.get(trimSlash(URL.parse(issuer)?.href ?? ''))

/**
 * The claims to which a stranger can give any value in a project of their own. They can call another's reusable
 * workflow there, and have another user set off a run.
 */
const CHOSEN_CLAIMS = new RegExp(
  `^(${[
    'iss|aud|azp|email_verified|name',
    '(head_|base_)?ref(_\\w+)?|sha|environment(_\\w+)?|event_name|workflow(_sha)?|job_workflow_\\w+|actor(_id)?',
    '(repository|project)_visibility|repo_property_.*|runner_\\w+|run_(number|attempt)',
    'pipeline_(source|slug)|deployment_tier|user_\\w+|ci_config_\\w+',
    'terraform_(run_phase|workspace_name|project_name)|build_\\w+|step_key|project|stack|operation|scope',
  ].join('|')})$`,
)

/** The start of a `sub` that names its owner, up to the mark that ends the name: `repo:acme` would admit `acme-x`. */
const NAMES_OWNER =
  /(^|:)(repo|repository(_owner)?(_id)?|project_(path|id)|organization|org|owner):[^/:@]+[/:@]/

/** The rule that lets a stranger with a token of this issuer in, where one without a token would not pass. */
export function ruleOpenToAll(groups: Group[], issuerName: string): Group | undefined {
  const helps = (member: Member, group: Group) => canHelp(member, group, issuerName)
  const isFavourable = (group: Group) => {
    const needsAll = OPERATORS[group.operator as Operator].needsAll === (group.action === 'allow')
    return group.members[needsAll ? 'every' : 'some']((member) => helps(member, group))
  }
  const ofAction = (wanted: string) =>
    groups.filter(({ action, members }) => action === wanted && members.length > 0)
  const [allows, denies] = [ofAction('allow').filter(isFavourable), ofAction('deny')]
  if (allows.length === 0 || !denies.every(isFavourable)) return undefined

  const byToken = (group: Group) =>
    group.members.filter((member) => needsLogin(member.name) && helps(member, group))
  // A deny rule on the caller keeps out whoever has no credential, even from a route that allows everyone.
  return [...allows, ...denies].find((group) => byToken(group).length > 0)
}

/** Whether the criterion can come out in the stranger's favour. */
function canHelp(member: Member, { action, operator }: Group, issuerName: string): boolean {
  const { name, subPath, value } = member
  const isOnCaller =
    needsLogin(name) ||
    /^(service_account|accept|reject|source_principal|(invalid_)?client_certificate)$/.test(name)
  // The rest of the request is the stranger's to choose.
  if (!isOnCaller) return true
  const { negated } = OPERATORS[operator as Operator]
  const test = CRITERIA.get(name)?.(value, {
    action: action === 'allow' ? 'allow' : 'deny',
    negated,
    subPath,
  })
  const isWanted = (action === 'allow') !== negated
  return tokensFor(member, issuerName).some(
    (user) => test?.({ user, peerId: '' } as PolicyInput).holds === isWanted,
  )
}

const machine = (provider: string, sub: string, claims: [string, unknown[]][] = []): PolicyUser => ({
  id: `${provider}/${sub}`,
  provider,
  email: '',
  emailUnverified: false,
  groups: [],
  unresolvedClaims: [],
  claims: new Map([['sub', [sub]], ...claims]),
  isMachine: true,
  isWorkload: true,
})

/** A token that has nothing in common with the criterion, and those that are made to fit it. */
function tokensFor(member: Member, issuerName: string): PolicyUser[] {
  const matchers = new Map(matchersOf(member))
  const tokens = [machine(issuerName, '?')]
  if (member.name === 'claim' && CHOSEN_CLAIMS.test(member.subPath)) {
    const values = [...matchers.values()].flatMap(toList)
    tokens.push(...values.map((value) => machine(issuerName, '?', [[member.subPath, [value]]])))
  }
  if (member.name === 'user') {
    const text = (operator: string) => String(matchers.get(operator) ?? '')
    const start = text('starts_with').slice(issuerName.length + 1)
    const sub = `${start}?${text('contains')}?${text('ends_with')}`
    if (!NAMES_OWNER.test(start)) tokens.push(machine(issuerName, sub))
  }
  // GitHub lets each repository choose the claims that its `sub` is made of.
  const isSub = member.name === 'user' || (member.name === 'claim' && member.subPath === 'sub')
  const subs = isSub
    ? [...matchers.values()].flatMap(toList).map((id) => String(id).replace(`${issuerName}/`, ''))
    : []
  const namesNoOwner = (sub: string) => /^[a-z_]+:./.test(sub) && !NAMES_OWNER.test(`${sub}:`)
  return [...tokens, ...subs.filter(namesNoOwner).map((sub) => machine(issuerName, sub))]
}
