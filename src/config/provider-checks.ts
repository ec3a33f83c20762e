// Holds each route's rules against the providers and issuers that it accepts.

import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { signsPeopleIn } from '../policy/for-machines.ts'
import { ownerClaimOf, ruleOpenToAll } from '../policy/public-issuers.ts'
import { type Speaker, sharedRules } from '../policy/shared-rules.ts'
import { unmetRules } from '../policy/unmet-rules.ts'
import { type Group, groupsOf, memberOf, shorthandGroup } from '../policy/written-rules.ts'
import type { Purpose } from './checks.ts'
import type { Config } from './config.ts'
import { type Problems, writtenKey } from './problems.ts'
import { SHORTHAND_KEYS, shorthandCriteria } from './route-policy.ts'
import type { PlacedRoute } from './routes.ts'

export function checkProviderRules(
  routes: PlacedRoute[],
  config: Config,
  purpose: Purpose,
  problems: Problems,
): void {
  const names = [...config.loginProviders.keys(), ...config.issuers.keys()]
  const hasNamedProviders = names.some((name) => name !== DEFAULT_PROVIDER) || config.issuers.size > 0
  for (const placed of routes) {
    const { route, path } = placed
    if (problems.hasErrorAt(path, 'policy', 'login_providers', ...SHORTHAND_KEYS)) continue
    checkStepUp(placed, problems)
    const { policy, issuers } = route
    const takesNobody = policy.loginProviders.length === 0 && issuers.length === 0
    // Without a provider, every policy would seem to be for machines.
    if (takesNobody && signsPeopleIn({ ...policy, loginProviders: [DEFAULT_PROVIDER] })) {
      problems.error(
        [...path, 'login_providers'],
        'is empty, so nobody can sign in',
        'Name one, or remove the key.',
      )
    }
    if (!hasNamedProviders) continue
    const groups = writtenRules(placed)
    const speakers = speakersOf(placed)
    // Where the top-level provider is in the environment, it may be unknown here.
    const isKnown = route.clients.length > 0 || (route.issuers.length > 0 && purpose !== 'offline')
    for (const { path: within, cause, fix } of isKnown ? unmetRules(groups, speakers, names) : []) {
      problems.warn([...path, ...within], cause, fix)
    }
    checkSharedRules(placed, groups, problems)
    checkPublicIssuers(placed, groups, problems)
  }
}

const writtenRules = ({ route, rules }: PlacedRoute): Group[] => [
  ...groupsOf(rules),
  ...shorthandCriteria(route, route.issuers).map(({ key, criterion, value }) =>
    shorthandGroup(memberOf(criterion, value, [key])),
  ),
]

const speakersOf = ({ route }: Pick<PlacedRoute, 'route'>): Speaker[] => [
  ...route.clients.map(({ provider }) => provider),
  ...route.issuers.map(({ name }) => ({ name, isIssuer: true as const })),
]

function checkStepUp({ route, path }: PlacedRoute, problems: Problems): void {
  if (!route.stepUp) return
  const at = [...path, route.acr_values ? 'acr_values' : 'max_auth_age']
  if (!route.policy.asksForLogin) {
    const fix = 'Add a rule on people, such as allow_any_authenticated_user, in place of the public one.'
    problems.error(at, 'would restrict nothing, since no rule of the route asks for a login', fix)
  } else if (route.clients.some(({ preset }) => preset === 'github')) {
    const fix = 'Use an OpenID Connect provider for this route.'
    problems.warn(at, 'refuses every user of GitHub, which says nothing of a login', fix)
  }
}

function checkSharedRules({ route, path }: PlacedRoute, groups: Group[], problems: Problems): void {
  const speakers = speakersOf({ route })
  const found = new Map(sharedRules(groups, speakers).map((problem) => [problem.path.join(), problem]))
  for (const { path: within, cause, fix } of found.values()) problems.warn([...path, ...within], cause, fix)
  if (route.kubernetes_service_account_token && route.clients.length > 1) {
    problems.warn(
      [...path, writtenKey(route, 'kubernetes_service_account_token')],
      'has the cluster believe the groups of every provider of this route, system:masters too',
      'Give the route one provider, or list the groups that may pass in jwt_groups_filter.',
    )
  }
}

function checkPublicIssuers({ route, path }: PlacedRoute, groups: Group[], problems: Problems): void {
  for (const { name, issuer } of route.issuers) {
    const ownerClaim = ownerClaimOf(issuer)
    const open = ownerClaim && ruleOpenToAll(groups, name)
    if (!open) continue
    problems.error(
      [...path, ...open.path],
      `admits anyone with an account at ${issuer}, who can get a token with any audience`,
      `Require your own value of claim/${ownerClaim} under one "and", or leave ${name} out of the route's identity_providers.`,
    )
  }
}
