import type { Config, Route } from '../../config/config.ts'
import { CONTEXT, RESERVED_PATHS, RESERVED_PREFIXES } from '../../http/envoy-contract.ts'
import { defaultPort, hostKey, isWildcard, type Origin } from '../../http/origin.ts'
import type { AutomaticCertificates } from './autocert.ts'
import { HTTP_SERVICE_CLUSTER, type RouteClusters } from './clusters.ts'
import { headerOptions, type NamedResource, type Resource } from './parts.ts'
import { checkContext, envoyRoutes, responseHeaders } from './route.ts'
import { type EnvoyRoute, routesOrTree, takesAllOfPrefix } from './route-tree.ts'
import { tunnelRoutes } from './tunnels.ts'

export const ROUTE_TABLE = 'routes'

/** One route for all of them, since each host has it, and Envoy takes long to read thousands. */
const RESERVED_MATCH = {
  safe_regex: {
    regex: RESERVED_PATHS.map(
      (path) => path.replaceAll('.', '\\.') + (RESERVED_PREFIXES.includes(`${path}/`) ? '(?:/.*)?' : ''),
    ).join('|'),
  },
}

function startsOf({ match }: EnvoyRoute): string[] | undefined {
  const text = match.prefix ?? match.path
  return match === RESERVED_MATCH ? RESERVED_PATHS : typeof text === 'string' ? [text] : undefined
}

function toHttpService(config: Config, match: Resource, sendsHsts: boolean): EnvoyRoute {
  // The web app decides for itself which of its pages may be framed.
  const { defaults, written } = responseHeaders(config, sendsHsts)
  const { 'x-frame-options': _framing, ...headers } = { ...defaults, ...written }
  return {
    match,
    route: { cluster: HTTP_SERVICE_CLUSTER, timeout: '45s' },
    response_headers_to_add: headerOptions(headers, 'ADD_IF_ABSENT'),
    typed_per_filter_config: checkContext(config, { [CONTEXT.internal]: 'true' }),
  }
}

/** HSTS makes a certificate error final, so it goes out only with a real certificate. Nothing stands for any host. */
function hstsRule(config: Config, automatic: AutomaticCertificates | undefined) {
  const isConfigured = config.listenerCertificates.length > 0
  const names = new Set(automatic?.names)
  // A tunnel's host has no virtual host of its own.
  const mayLackCertificate = config.routes.some(
    ({ tunnel, from }) => tunnel && names.has(from.host) && !automatic?.trusted.has(from.host),
  )
  return (from: Origin | undefined): boolean => {
    if (!from || isWildcard(from)) return isConfigured && !mayLackCertificate
    return names.has(from.host) ? !!automatic?.trusted.has(from.host) : isConfigured
  }
}

export function routeTable(
  config: Config,
  clustersOf: (route: Route) => RouteClusters | undefined,
  automatic: AutomaticCertificates | undefined,
): NamedResource {
  const sendsHsts = hstsRule(config, automatic)
  const withHsts = toHttpService(config, RESERVED_MATCH, true)
  const withoutHsts = toHttpService(config, RESERVED_MATCH, false)
  const reserved = (from: Origin | undefined) => (sendsHsts(from) ? withHsts : withoutHsts)

  // Envoy sends no check for a request that matches no route. This one's id is unknown, so the check answers 404.
  const unmatched = {
    match: { prefix: '/' },
    direct_response: { status: 404 },
    typed_per_filter_config: checkContext(config, { [CONTEXT.routeId]: '(none)' }),
  }

  const hosts = new Map<string, { from: Origin; routes: EnvoyRoute[] }>()
  const wildcardRoutes: EnvoyRoute[] = []
  const placed = new Map<string, Route[]>()
  for (const route of config.routes.filter(({ tunnel }) => !tunnel)) {
    const key = hostKey(route.from)
    if (!isWildcard(route.from) && !hosts.has(key)) {
      hosts.set(key, { from: route.from, routes: [] })
    }
    const routes = hosts.get(key)?.routes ?? wildcardRoutes
    const earlier = placed.get(key) ?? []
    routes.push(...envoyRoutes(route, clustersOf(route), config, sendsHsts(route.from), earlier))
    earlier.push(route)
    placed.set(key, earlier)
  }
  const authenticateHost = config.dedicatedAuthenticateHost
  if (authenticateHost) {
    const routes = [toHttpService(config, { prefix: '/' }, sendsHsts(authenticateHost))]
    hosts.set(hostKey(authenticateHost), { from: authenticateHost, routes })
  }

  const domainsOf = (from: Origin): string[] => {
    if (from.port) return [hostKey(from)]
    const withPort = `${from.host}:${config.flags.match_any_incoming_port ? '*' : defaultPort(from)}`
    return hosts.has(withPort) ? [from.host] : [from.host, withPort]
  }
  // A virtual host for a tunnel's `host:port` would also take that port's HTTP requests from their own. So a tunnel
  // joins the one that Envoy picks for its target anyway.
  const byDomain = new Map(
    [...hosts.values()].flatMap(({ from, routes }) => domainsOf(from).map((domain) => [domain, routes])),
  )
  for (const route of config.routes) {
    if (!route.tunnel) continue
    const routes =
      byDomain.get(route.tunnel) ?? byDomain.get(route.tunnel.replace(/\d+$/, '*')) ?? wildcardRoutes
    routes.push(...tunnelRoutes(route, clustersOf(route), config))
  }
  const takesEveryPath = (route: EnvoyRoute) => route.match.prefix === '/' && takesAllOfPrefix(route)
  const virtualHost = (name: string, from: Origin | undefined, routes: EnvoyRoute[]) => ({
    name,
    domains: from ? domainsOf(from) : ['*'],
    ...routesOrTree(
      [reserved(from), ...routes, ...(routes.some(takesEveryPath) ? [] : [unmatched])],
      startsOf,
    ),
  })
  return {
    name: ROUTE_TABLE,
    virtual_hosts: [
      ...[...hosts].map(([name, { from, routes }]) => virtualHost(name, from, routes)),
      virtualHost('other-hosts', undefined, wildcardRoutes),
    ],
  }
}
