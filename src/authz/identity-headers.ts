import type { Config, Route } from '../config/config.ts'
import { balancesByHash, passesIdentity } from '../config/effective.ts'
import type { Template, Variable } from '../config/template.ts'
import { digest } from '../crypto/keys.ts'
import { ROUTING_KEY_HEADER } from '../http/envoy-contract.ts'
import type { Identity } from '../identity/identity.ts'
import type { Principal } from '../identity/principal.ts'
import { claimText } from '../identity/tokens/assertions.ts'
import type { Header } from './check.ts'
import { headerLines, headerText } from './raw-bytes.ts'

export const ASSERTION_HEADER = 'x-pomerium-jwt-assertion'
export const IMPERSONATE_GROUP = 'impersonate-group'
/** For apps that read the email from a claim header. */
export const EMAIL_VERIFIED_HEADER = 'x-pomerium-email-verified'

/** What an upstream is told about one principal on one route. It is the same for each of their requests. */
export interface IdentityHeaders {
  headers: Header[]
  /** The groups for a Kubernetes API server, which wants a line for each and splits none at commas. */
  lines: string
  /** The route's `set_request_headers`, with the variables that name the caller's tokens filled in. */
  templates: [name: string, template: Template][]
}

export type IdentityHeaderServices = Pick<Identity, 'assertions' | 'sessions'> & { config: Config }

export function identityHeaders(
  { config, assertions, sessions }: IdentityHeaderServices,
  principal: Principal | undefined,
  route: Route,
  host: string,
): IdentityHeaders {
  const claims = assertions.claims(principal, host, route)
  let jwt: string | undefined
  const assertion = () => {
    jwt ??= assertions.sign(claims)
    return jwt
  }

  const headers: IdentityHeaders['headers'] = []
  let lines = ''
  if (passesIdentity(route, config)) {
    headers.push([ASSERTION_HEADER, assertion()])
    const values = new Map(Object.entries(claims))
    for (const [name, claim] of config.jwt_claims_headers ?? []) {
      headers.push([name, claimText(values.get(claim))])
    }
    if (principal?.user.emailMarkedUnverified) headers.push([EMAIL_VERIFIED_HEADER, 'false'])
  }
  if (route.kubernetes_service_account_token && principal) {
    const { user } = principal
    headers.push(
      ['authorization', `Bearer ${route.kubernetes_service_account_token}`],
      ['impersonate-user', (!user.emailUnverified && !user.isWorkload && user.email) || user.id],
    )
    // On its way, " admins" would be trimmed into another group's name.
    const groups = claims.groups.filter((group) => !/^\s|\s$|\p{Cc}/u.test(group))
    if (groups.length > 0) headers.push([IMPERSONATE_GROUP, claimText(groups)])
    if (groups.length > 1) lines = headerLines(IMPERSONATE_GROUP, groups)
  }
  if (principal && balancesByHash(route)) {
    headers.push([ROUTING_KEY_HEADER, digest(principal.session?.id ?? principal.user.id)])
  }

  const tokens = () => (principal?.session ? sessions.tokensOf(principal.session) : principal?.tokens)
  const variables: Partial<Record<Variable, () => string>> = {
    jwt: assertion,
    id_token: () => tokens()?.idToken ?? '',
    access_token: () => tokens()?.accessToken ?? '',
  }
  const fill = (part: Template[number]) =>
    typeof part === 'object' && 'variable' in part ? (variables[part.variable]?.() ?? part) : part
  return {
    headers: [...new Map(headers)].map(([name, value]) => [name, headerText(name, value)]),
    lines,
    templates: [...route.requestHeaders].map(([name, template]) => [name, template.map(fill)]),
  }
}
