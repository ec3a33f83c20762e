import { decodePath } from '../common/url-path.ts'
import type { Route } from '../config/config.ts'
import { entryPath } from '../config/path-match.ts'
import { CERTIFICATE_REQUIRED } from '../policy/criterion.ts'
import { type Decision, decide } from '../policy/decide.ts'
import type { PolicyInput } from '../policy/input.ts'
import { combine } from '../policy/rule.ts'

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
