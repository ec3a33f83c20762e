import { isIP } from 'node:net'
import { bareHost, portOf } from '../../common/hosts.ts'
import type { Config, Route } from '../../config/config.ts'
import type { Address, Upstream } from '../../config/schema/network-types.ts'
import { BUFFER_LIMIT, HEADER_LIMITS, UPSTREAM_HTTP2 } from './edge.ts'
import { contentName, dialAddress, type NamedResource, type Resource, type Target, typed } from './parts.ts'
import type { Tls } from './tls.ts'

export const EXT_AUTHZ_CLUSTER = 'limen-ext-authz'
export const STREAMS_CLUSTER = 'limen-streams'
export const HTTP_SERVICE_CLUSTER = 'limen-http-service'

const UNLIMITED = 2 ** 32 - 1
/** Envoy's default of 1024 each would fail requests in a burst. */
const NO_LIMITS = { max_connections: UNLIMITED, max_pending_requests: UNLIMITED, max_requests: UNLIMITED }
/**
 * Envoy resets a check whose client has left. After a thousand resets, Node 20 closes the connection and fails every
 * check on it. New connections also spread the load, since Limen hands them to its workers in turn.
 */
const CHECKS_PER_CONNECTION = 990
const HEALTH_CHECK_DEFAULTS = { timeout: '5s', interval: '10s', unhealthy_threshold: 3, healthy_threshold: 1 }

export const PRESERVE_HEADER_CASE = {
  header_key_format: {
    stateful_formatter: {
      name: 'preserve_case',
      typed_config: typed('extensions.http.header_formatters.preserve_case.v3.PreserveCaseFormatterConfig'),
    },
  },
}
const HTTP1 = { http_protocol_options: PRESERVE_HEADER_CASE }
export const HTTP2 = { http2_protocol_options: {} }
const UPSTREAM_HTTP2_OPTIONS = { http2_protocol_options: UPSTREAM_HTTP2 }
/**
 * A request fails if the app closes an idle connection just as Envoy uses it again, so Envoy closes it first. Gunicorn
 * waits 2 seconds; Node, Apache and Uvicorn wait 5. A TLS connection costs more to replace.
 */
const IDLE_TIMEOUTS = { plain: '1.5s', tls: '4s' }

export const protocol = (options: Resource): Resource => ({
  typed_extension_protocol_options: {
    'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': typed(
      'extensions.upstreams.http.v3.HttpProtocolOptions',
      options,
    ),
  },
})

export const ownCluster = (name: string, address: Address): NamedResource => ({
  name,
  type: 'STATIC',
  connect_timeout: '5s',
  circuit_breakers: { thresholds: [NO_LIMITS] },
  load_assignment: {
    cluster_name: name,
    endpoints: [{ lb_endpoints: [{ endpoint: { address: dialAddress(address) } }] }],
  },
})

export function ownClusters(target: Target, tls: Tls): NamedResource[] {
  const rotation = { max_requests_per_connection: CHECKS_PER_CONNECTION }
  const grpcCluster = (name: string) => ({
    ...ownCluster(name, target.extAuthz),
    ...protocol({ explicit_http_config: HTTP2, common_http_protocol_options: rotation }),
    transport_socket: tls.extAuthz(),
  })
  // Among the checks, each open stream would keep a used-up connection open.
  return [
    grpcCluster(EXT_AUTHZ_CLUSTER),
    grpcCluster(STREAMS_CLUSTER),
    ownCluster(HTTP_SERVICE_CLUSTER, target.httpService),
  ]
}

const hostnameOf = ({ url }: Upstream): string => bareHost(url.hostname)
const isTls = ({ url }: Upstream): boolean => url.protocol === 'https:'
const isH2c = ({ url }: Upstream): boolean => url.protocol === 'h2c:'

export function addressOf(upstream: Upstream): Address {
  const { url } = upstream
  if (url.protocol === 'unix:') return { path: url.pathname }
  const host = url.hostname === 'localhost' ? '127.0.0.1' : hostnameOf(upstream)
  return { host, port: portOf(url) }
}

export const upgradesOf = (route: Route, config: Config): string[] => [
  ...new Set([
    ...(route.allow_websockets || route.kubernetes_service_account_token ? ['websocket'] : []),
    ...(route.allow_spdy || route.kubernetes_service_account_token ? ['spdy/3.1'] : []),
    ...(config.allow_upgrades ?? []).map((name) => name.toLowerCase()),
  ]),
]

/** The clusters of one route. A request that fits `exception.match` needs another protocol than the rest. */
export interface RouteClusters {
  usual: string
  exception?: { match: { headers?: Resource[]; grpc?: object }; cluster: string }
}

/** Few servers can take an upgrade over HTTP/2, and gRPC needs nothing else. `add` gives the name of a cluster. */
export function routeClusters(
  route: Route,
  upstreams: Upstream[],
  config: Config,
  add: (mayUseHttp2: boolean) => string,
): RouteClusters {
  if (route.tunnel) return { usual: add(false) }
  if (upgradesOf(route, config).length === 0) return { usual: add(true) }
  if (upstreams.every(isH2c)) {
    const match = { headers: [{ name: 'upgrade', present_match: true }] }
    return { usual: add(true), exception: { match, cluster: add(false) } }
  }
  // Allowing WebSockets is also how a Pomerium config keeps an HTTPS upstream on HTTP/1.1.
  if (upstreams.every(isTls)) {
    return { usual: add(false), exception: { match: { grpc: {} }, cluster: add(true) } }
  }
  return { usual: add(false) }
}

export function upstreamCluster(
  route: Route,
  upstreams: Upstream[],
  { config, tls, mayUseHttp2 }: { config: Config; tls: Tls; mayUseHttp2: boolean },
): NamedResource {
  const negotiates = mayUseHttp2 && upstreams.every(isTls)
  const version = mayUseHttp2 && upstreams.every(isH2c) ? UPSTREAM_HTTP2_OPTIONS : HTTP1
  const needsDns = upstreams.map(addressOf).some((address) => 'host' in address && !isIP(address.host))
  const tlsHosts = [...new Set(upstreams.filter(isTls).map(hostnameOf))]
  const socketFor = (hostname: string) => tls.upstream(route, hostname, negotiates ? undefined : ['http/1.1'])

  const endpoints = upstreams.map((upstream) => ({
    endpoint: {
      address: dialAddress(addressOf(upstream)),
      // An app on `localhost` may listen on either of its addresses. Envoy tries the second if the first refuses.
      additional_addresses:
        upstream.url.hostname === 'localhost' && !needsDns
          ? [{ address: dialAddress({ ...addressOf(upstream), host: '::1' }) }]
          : undefined,
      // This is what the Host header is rewritten to.
      hostname: upstream.url.host || 'localhost',
    },
    load_balancing_weight: upstream.weight,
    metadata: isTls(upstream)
      ? { filter_metadata: { 'envoy.transport_socket_match': { host: hostnameOf(upstream) } } }
      : undefined,
  }))
  const settings = {
    type: needsDns ? 'STRICT_DNS' : 'STATIC',
    dns_lookup_family: needsDns ? config.dns_lookup_family.toUpperCase() : undefined,
    ...protocol({
      auto_config: negotiates ? { ...HTTP1, ...UPSTREAM_HTTP2_OPTIONS } : undefined,
      explicit_http_config: negotiates ? undefined : version,
      common_http_protocol_options: {
        idle_timeout: tlsHosts.length > 0 ? IDLE_TIMEOUTS.tls : IDLE_TIMEOUTS.plain,
        max_headers_count: HEADER_LIMITS.count,
        max_response_headers_kb: HEADER_LIMITS.kib,
      },
    }),
    ...BUFFER_LIMIT,
    connect_timeout: '10s',
    lb_policy: route.load_balancing_policy?.toUpperCase(),
    circuit_breakers: { thresholds: [{ ...NO_LIMITS, ...route.circuit_breaker_thresholds }] },
    health_checks: route.health_checks?.map((check) => ({
      ...HEALTH_CHECK_DEFAULTS,
      // Envoy would wait a minute between checks until the cluster has had traffic.
      no_traffic_interval: check.interval,
      ...check,
      // Envoy would send the cluster's name as the Host.
      http_health_check: check.http_health_check && {
        host: endpoints[0]?.endpoint.hostname,
        ...check.http_health_check,
      },
    })),
    outlier_detection: route.outlier_detection,
    transport_socket: negotiates && tlsHosts[0] ? socketFor(tlsHosts[0]) : undefined,
    transport_socket_matches: tlsHosts
      .slice(negotiates ? 1 : 0)
      .map((host) => ({ name: host, match: { host }, transport_socket: socketFor(host) })),
  }
  const name = contentName('upstream', [settings, endpoints])
  return {
    name,
    ...settings,
    load_assignment: { cluster_name: name, endpoints: [{ lb_endpoints: endpoints }] },
  }
}
