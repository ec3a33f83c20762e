import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { isLoopback, portOf } from '../common/hosts.ts'
import { formatOrigin, hostKey, isWildcard } from '../http/origin.ts'
import { signsPeopleIn } from '../policy/for-machines.ts'
import type { Config, Route, Settings } from './config.ts'
import { bearerFormat, hasSharedStore } from './effective.ts'
import { reportMissingIdp } from './idp.ts'
import type { Path, Problems } from './problems.ts'
import type { PlacedRoute } from './routes.ts'
import { type Address, formatAddress, type Upstream } from './schema/network-types.ts'
import { hasVariable } from './schema/variables.ts'

/**
 * What the config is read for. `standalone` runs Envoy, so routes need upstreams. In `sidecar` the upstreams belong
 * to the operator's Envoy. `either` is for when the mode is not known. `offline` needs no provider or secrets.
 */
export type Purpose = 'standalone' | 'sidecar' | 'either' | 'offline'

const MAX_DEPENDS_ON_HOSTS = 5
const HEALTH_CHECK_KINDS = ['http_health_check', 'tcp_health_check', 'grpc_health_check']

export function checkRoutes(routes: PlacedRoute[], settings: Settings, purpose: Purpose, problems: Problems) {
  const withoutIdp = routes.find(({ route }) => route.served && lacksDefaultProvider(route, settings))
  if (withoutIdp && purpose !== 'offline') reportMissingIdp(settings, withoutIdp.path, problems)

  const hosts = new Set(
    routes.flatMap(({ route: { from } }) => (isWildcard(from) ? '*' : [from.host, hostKey(from)])),
  )
  const isKnownHost = (host: string) => hosts.has(host) || hosts.has('*')
  for (const placed of routes.filter(({ route }) => route.served)) {
    const { route, path } = placed
    checkForwarding(placed, settings, purpose, problems)
    checkDependsOn(placed, isKnownHost, problems)
    checkVerbatimValues(placed, problems)
    if (route.policy.allow.members.length === 0 && !problems.hasErrorAt(path, 'policy')) {
      problems.warn(path, 'has no allow rule, so everyone gets 403', 'Add a policy, unless that is the aim.')
    }
  }
}

/** A route for machines needs no login provider, unless it names one. */
function lacksDefaultProvider(route: Route, settings: Settings): boolean {
  const { policy, clients, login_providers: named } = route
  const format = bearerFormat(route, settings)
  const needsOne = () => (format === 'jwt' ? !!named : format !== 'default' || signsPeopleIn(policy))
  const hasIt = clients.some(({ provider }) => provider.name === DEFAULT_PROVIDER)
  return !hasIt && policy.loginProviders.includes(DEFAULT_PROVIDER) && needsOne()
}

function checkForwarding(
  { route, path }: PlacedRoute,
  settings: Settings,
  purpose: Purpose,
  problems: Problems,
) {
  const hasAction = route.to?.length || route.redirect || route.response
  if (!hasAction && !problems.hasErrorAt(path, 'to', 'redirect', 'response')) {
    const fix = 'Add to: http://host:port. If your own Envoy forwards the traffic, pass --no-envoy.'
    const runsEnvoy =
      purpose === 'standalone' ||
      (purpose === 'either' && !settings.ext_authz_address && !settings.forward_auth_address)
    if (runsEnvoy) {
      problems.error(path, 'has no "to", "redirect" or "response"', fix)
    } else if (purpose === 'either') {
      problems.warn(path, 'has no "to", so it works only with --no-envoy', fix)
    }
  }
  const schemes = new Set(route.to?.map(({ url }) => url.protocol))
  if (!route.tunnel && ['tcp:', 'udp:', 'ssh:'].some((scheme) => schemes.has(scheme))) {
    problems.error(
      [...path, 'to'],
      'is not an HTTP upstream',
      'Use http://, https:// or h2c://, or start "from" with tcp+https://.',
    )
  } else if (schemes.has('unix:') && schemes.size > 1) {
    problems.error([...path, 'to'], 'mixes unix sockets with other upstreams', 'Use one kind.')
  }
  const isOwnListener = ({ url }: Upstream) =>
    isLoopback(url.hostname) && overlap(settings.address, { host: '127.0.0.1', port: portOf(url) })
  if (purpose !== 'sidecar' && route.to?.some(isOwnListener)) {
    problems.warn([...path, 'to'], 'is the address that Envoy itself listens on', "Write the app's own port.")
  }
  if (route.prefix_rewrite && route.regex_rewrite_pattern) {
    problems.error(
      [...path, 'regex_rewrite_pattern'],
      'conflicts with prefix_rewrite',
      'Keep one of the two.',
    )
  }
  if (route.set_response_headers?.host !== undefined) {
    problems.error([...path, 'set_response_headers', 'host'], 'is not a response header', 'Remove it.')
  }
  for (const [index, check] of (route.health_checks ?? []).entries()) {
    if (HEALTH_CHECK_KINDS.filter((kind) => kind in check).length !== 1) {
      const fix = `Give it exactly one of ${HEALTH_CHECK_KINDS.join(', ')}.`
      problems.error([...path, 'health_checks', index], 'does not say what to check', fix)
    }
  }
}

/** These keys have a use of their own for `$`, or pass it on, so a variable there stays as it is written. */
function checkVerbatimValues({ route, path }: PlacedRoute, problems: Problems): void {
  const { host_rewrite, redirect, set_response_headers, rewrite_response_headers, match } = route
  const values = { host_rewrite, redirect, set_response_headers, rewrite_response_headers, regex: match.text }
  for (const [key, value] of Object.entries(values)) {
    if (value && route[key as keyof typeof values] && hasVariable(JSON.stringify(value))) {
      warnOfVariable([...path, key], problems)
    }
  }
}

const warnOfVariable = (path: Path, problems: Problems): void =>
  problems.warn(path, 'holds a variable, which is not filled in here', 'Write the value itself.')

function checkDependsOn(
  { route, path }: PlacedRoute,
  isKnownHost: (host: string) => boolean,
  problems: Problems,
): void {
  const hosts = route.depends_on ?? []
  if (hosts.length > MAX_DEPENDS_ON_HOSTS) {
    problems.error(
      [...path, 'depends_on'],
      `lists more than ${MAX_DEPENDS_ON_HOSTS} hosts`,
      'Use cookie_domain.',
    )
    return
  }
  for (const [index, host] of hosts.entries()) {
    if (!isKnownHost(host)) {
      const fix = 'Write the host and port of another route, without a scheme.'
      problems.warn([...path, 'depends_on', index], "is no route's host, and is skipped", fix)
    }
  }
}

export function checkSettings(config: Config, purpose: Purpose, problems: Problems): void {
  checkStore(config, purpose, problems)
  checkListeners(config, purpose, problems)
  if (hasVariable(JSON.stringify(config.set_response_headers ?? {}))) {
    warnOfVariable(['set_response_headers'], problems)
  }
  if (config.routes.length === 0 && !problems.hasErrorAt([], 'routes', 'policy')) {
    problems.warn(['routes'], 'there are no routes, so every request gets 404', 'Add one under "routes:".')
  }
  const authenticateHost = config.authenticate_service_url
  if (authenticateHost?.hasPath) {
    const fix = `Write ${formatOrigin(authenticateHost)}. The redirect URI is in docs/providers.md.`
    problems.warn(['authenticate_service_url'], 'has a path or query, which is ignored', fix)
  }
  if (authenticateHost && !config.dedicatedAuthenticateHost) {
    problems.warn(
      ['authenticate_service_url'],
      "is also a route's host, so only /.pomerium is Limen's there, and that app can act as its visitors on every host",
      `Give it a host of its own, or else register ${formatOrigin(authenticateHost)}/.pomerium/oauth2/callback as the redirect URI at the provider.`,
    )
  }
  const hasClientCaWithoutTls = config.ext_authz_client_ca && !config.ext_authz_certificate
  if (hasClientCaWithoutTls && !problems.hasErrorAt([], 'ext_authz_certificate')) {
    problems.error(['ext_authz_client_ca'], 'needs TLS', 'Set ext_authz_certificate and its key too.')
  }
  const listensWithoutTls = config.insecure_server && purpose === 'standalone'
  if (config.mtls && listensWithoutTls) {
    problems.error(['downstream_mtls'], 'needs TLS, which insecure_server turns off', 'Keep one of the two.')
  }
}

function checkStore(config: Config, purpose: Purpose, problems: Problems): void {
  const { databroker_storage_type: type, databroker_storage_connection_string: url } = config
  const typePath = ['databroker_storage_type']
  const urlKey = 'databroker_storage_connection_string'
  if (type === 'memory' && config.workers > 1) {
    problems.error(['workers'], 'cannot share the memory store', 'Use the file store, or one worker.')
  }
  if (!hasSharedStore(config)) {
    if (url) {
      problems.warn([urlKey], `is ignored by the ${type} store`, 'Set databroker_storage_type, or data_dir.')
    }
    return
  }
  const form = type === 'redis' ? /^rediss?(\+sentinels?)?:\/\// : /^\s*(postgres(ql)?:\/\/|\w+\s*=)/
  if (!form.test(url ?? '') && !problems.hasErrorAt([], urlKey)) {
    const example =
      type === 'redis'
        ? 'redis://host:6379 or redis+sentinel://host,host/NAME; Redis Cluster is not supported'
        : 'postgres://user:password@host/database'
    problems.error(url ? [urlKey] : typePath, `needs a ${type} URL`, `Set ${urlKey} to ${example}.`)
  }
  const missing = (['shared_secret', 'cookie_secret'] as const).filter(
    (k) => !config[k] && !problems.hasErrorAt([], k),
  )
  if (missing.length > 0 && purpose !== 'offline') {
    problems.error(
      typePath,
      `a shared store needs ${missing.join(' and ')}, since generated secrets would differ between replicas`,
      'Set the same values on every replica. Make each with: openssl rand -base64 32',
    )
  }
}

function checkListeners(config: Config, purpose: Purpose, problems: Problems): void {
  const own = [
    'ext_authz_address',
    'forward_auth_address',
    'http_service_address',
    'metrics_address',
  ] as const
  const keys = purpose === 'standalone' ? (['address', 'http_redirect_addr', ...own] as const) : own
  const taken: [string, Address][] = []
  for (const key of keys) {
    const address = config[key]
    if (!address || address === 'none') continue
    const other = taken.find(([, known]) => overlap(known, address))
    if (other) {
      problems.error([key], `${formatAddress(address)} is taken by ${other[0]}`, 'Give it its own port.')
    }
    taken.push([key, address])
  }
}

function overlap(a: Address, b: Address): boolean {
  if ('path' in a || 'path' in b) return formatAddress(a) === formatAddress(b)
  if (a.port !== b.port) return false
  const isEveryInterface = (host: string) => /^(0\.0\.0\.0|::)?$/.test(host)
  return a.host === b.host || [a.host, b.host].some(isEveryInterface)
}
