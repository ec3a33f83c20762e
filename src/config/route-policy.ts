import { compilePolicy, type Policy } from '../policy/compile.ts'
import { isWorkloadId } from '../policy/input.ts'
import type { Config, RouteSettings } from './config.ts'
import type { Path, Problems } from './problems.ts'

const LIST_KEYS = ['allowed_users', 'allowed_domains'] as const

export interface PolicyContext {
  mtls: Config['mtls']
  problems: Problems
  /** Routes with the same rules share their compiled form. */
  compiledPolicies: Map<string, ReturnType<typeof compilePolicy>>
}

/** The route's `policy`, widened by its `allow_*` and `allowed_*` keys and narrowed by `downstream_mtls`. */
export function routePolicy(
  route: RouteSettings,
  issuers: Policy['issuers'],
  path: Path,
  { mtls, problems, compiledPolicies }: PolicyContext,
): Policy {
  const open = (['allow_public_unauthenticated_access', 'allow_any_authenticated_user'] as const).filter(
    (key) => route[key],
  )
  const [widest, narrower] = [...open, ...LIST_KEYS.filter((key) => route[key]?.length)]
  if (open.length > 0 && narrower) {
    problems.error([...path, narrower], `would restrict nothing beside ${widest}`, 'Keep one of the two.')
  }

  const shorthands = shorthandCriteria(route, issuers).map(({ criterion, value }) => ({ [criterion]: value }))
  const rules: unknown[] = [{ allow: { or: shorthands } }]
  if (mtls && mtls.enforcement !== 'policy') {
    rules.push({ deny: { or: [{ invalid_client_certificate: true }] } })
  }
  const key = JSON.stringify([route.policy, rules])
  const compiled = compiledPolicies.get(key) ?? compilePolicy(route.policy, rules)
  compiledPolicies.set(key, compiled)
  for (const { path: within, cause, fix } of compiled.problems) {
    problems.error([...path, 'policy', ...within], cause, fix)
  }
  return compiled.policy
}

export const SHORTHAND_KEYS = [
  'allow_public_unauthenticated_access',
  'cors_allow_preflight',
  'allow_any_authenticated_user',
  'allowed_domains',
  'allowed_users',
  'allowed_idp_claims',
] as const

interface Shorthand {
  key: (typeof SHORTHAND_KEYS)[number]
  criterion: string
  value: unknown
}

/** The criteria that the route's own keys stand for. Any one of them allows. */
export function shorthandCriteria(
  route: Pick<RouteSettings, Shorthand['key']>,
  issuers: Policy['issuers'],
): Shorthand[] {
  const { allowed_users: users = [], allowed_domains: domains = [], allowed_idp_claims: claims = {} } = route
  // A workload's name may have an @ in it, and is no email for that.
  const people = users.filter((user) => !isWorkloadId(user, issuers))
  const when = (isSet: unknown, key: Shorthand['key'], criterion: string, value: unknown = true) =>
    isSet ? [{ key, criterion, value }] : []
  return [
    when(route.allow_public_unauthenticated_access, 'allow_public_unauthenticated_access', 'accept'),
    when(route.cors_allow_preflight, 'cors_allow_preflight', 'cors_preflight'),
    when(route.allow_any_authenticated_user, 'allow_any_authenticated_user', 'authenticated_user'),
    when(domains.length, 'allowed_domains', 'domain', { in: domains }),
    when(users.length, 'allowed_users', 'user', { in: users }),
    when(people.join().includes('@'), 'allowed_users', 'email', { in: people }),
    ...Object.entries(claims).flatMap(([name, values]) =>
      values.map((value) => when(true, 'allowed_idp_claims', `claim/${name}`, value)),
    ),
  ].flat()
}
