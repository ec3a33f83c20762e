import { decodePath } from '../common/url-path.ts'
import type { Route } from '../config/config.ts'
import { entryPath } from '../config/path-match.ts'
import { readsRequest } from '../policy/criteria/index.ts'
import { CERTIFICATE_REQUIRED } from '../policy/criterion.ts'
import { type Decision, decide } from '../policy/decide.ts'
import type { PolicyInput } from '../policy/input.ts'
import { combine, type Rule } from '../policy/rule.ts'

/** Nobody is sent from such a route to a provider, whatever they ask for, from wherever and whenever. */
export function isForMachines(route: Route): boolean {
  const { allow, deny } = route.policy
  const policy = { ...route.policy, allow: forAnyRequest(allow), deny: forAnyRequest(deny) }
  const decision = decideFrontPage({ ...route, policy }, { user: undefined, devices: [], ip: '', nowMs: 0 })
  return decision.kind === 'login' && !decision.admitsPeople
}

function forAnyRequest(rule: Rule): Rule {
  const { label, operator, members, criterion = '' } = rule
  if (operator) return combine(label, operator, members.map(forAnyRequest))
  return readsRequest(criterion) ? { ...rule, test: () => ({ holds: undefined, reasons: [] }) } : rule
}

/** What a route's policy would say to a plain request for its first page, or for its tunnel. */
export function decideFrontPage(
  route: Route,
  caller: Pick<PolicyInput, 'user' | 'devices' | 'ip' | 'nowMs'>,
): Decision {
  const path = route.tunnel ? '' : decodePath(entryPath(route))
  const provider = caller.user?.provider
  const isStranger = provider !== undefined && !route.policy.loginProviders.includes(provider)
  const input = {
    ...caller,
    ...(isStranger && { user: undefined }),
    method: route.tunnel ? 'CONNECT' : 'GET',
    path,
    headers: new Map(),
    peerId: '',
    clientCertificate: undefined,
  }
  const decision = decide(route.policy, input)
  // The certificate is not known here, so its absence is not held against the user.
  return decision.reasons.join() === CERTIFICATE_REQUIRED
    ? decide({ ...route.policy, deny: combine('deny', 'or', []) }, input)
    : decision
}
