import type { Config } from '../../config/config.ts'
import type { BodyNeed } from '../../config/effective.ts'
import type { TcpAddress } from '../../config/schema/network-types.ts'
import { accessLog } from './access-log.ts'
import { HTTP_CHALLENGE_ROUTE, tlsChallengeChain } from './autocert.ts'
import { EXT_AUTHZ_CLUSTER, PRESERVE_HEADER_CASE, STREAMS_CLUSTER } from './clusters.ts'
import { BUFFER_LIMIT, CLIENT_HTTP2, HEADER_LIMITS } from './edge.ts'
import { localReplies } from './local-replies.ts'
import { listenAddress, type NamedResource, type Resource, seconds, typed } from './parts.ts'
import { RAW_HEADERS_FILTER } from './raw-headers.ts'
import { REWRITE_FILTERS } from './response-rewrites.ts'
import { bodyInCheck, EXT_AUTHZ_FILTER } from './route.ts'
import { streamsFilter } from './streams.ts'
import { managerTimeouts } from './timeouts.ts'
import { managerTracing } from './tracing.ts'

export const MAIN_LISTENER = 'ingress'
const HANDSHAKE_TIMEOUT = '30s'

const ROUTER = {
  name: 'envoy.filters.http.router',
  typed_config: typed('extensions.filters.http.router.v3.Router', { suppress_envoy_headers: true }),
}

/** Fails closed: when a check gets no answer, the client gets 503. */
export const extAuthzFilter = (config: Config, cluster: string, body?: BodyNeed): Resource => ({
  name: EXT_AUTHZ_FILTER,
  typed_config: typed('extensions.filters.http.ext_authz.v3.ExtAuthz', {
    transport_api_version: 'V3',
    grpc_service: {
      // Limen reads neither of the two headers that this leaves out of each call, and Node is slow to parse them.
      envoy_grpc: { cluster_name: cluster, authority: 'limen', skip_envoy_headers: true },
      timeout: seconds(config.grpc_client_timeout),
    },
    failure_mode_allow: false,
    // Otherwise Limen's refusals would count as the upstream's responses.
    charge_cluster_response_stats: false,
    status_on_error: { code: 'ServiceUnavailable' },
    include_peer_certificate: config.mtls !== undefined,
    // Keeps repeated Cookie lines apart.
    encode_raw_headers: true,
    with_request_body: body && bodyInCheck(body),
  }),
})

function http1Options(config: Config): Resource {
  // Java's HTTP clients, among others, offer these on ordinary requests, and expect an ordinary answer.
  const offers = ['tls/', 'http/', 'h2'].filter(
    (offer) => !config.allow_upgrades?.some((allowed) => allowed.toLowerCase().startsWith(offer)),
  )
  return {
    ...PRESERVE_HEADER_CASE,
    ignore_http_11_upgrade: offers.map((prefix) => ({ prefix, ignore_case: true })),
    // Load balancers probe with HTTP/1.0 and no Host. This name is no route's, so only Limen's own paths answer.
    accept_http_10: true,
    default_host_for_http_10: 'no-host.invalid',
  }
}

export interface ListenerTls {
  /** For the configured certificates, or the self-signed one. */
  socket: Resource
  /** With autocert, each name has a filter chain, so that adding one drains no other's connections. */
  byName: ReadonlyMap<string, Resource> | undefined
}

function listener(
  name: string,
  address: TcpAddress,
  config: Config,
  manager: Resource & { http_filters: Resource[] },
  tls?: ListenerTls,
): NamedResource {
  const filter = (filterName: string, type: string) => ({
    name: `envoy.filters.listener.${filterName}`,
    typed_config: typed(`extensions.filters.listener.${filterName}.v3.${type}`),
  })
  const { loggers, filters: logFilters } = accessLog(config)
  const http = typed('extensions.filters.network.http_connection_manager.v3.HttpConnectionManager', {
    stat_prefix: name,
    use_remote_address: true,
    ...managerTimeouts(config),
    http_protocol_options: http1Options(config),
    http2_protocol_options: CLIENT_HTTP2,
    access_log: loggers,
    ...manager,
    http_filters: [...logFilters, ...manager.http_filters],
  })
  const chain = (socket: Resource | undefined, serverName?: string) => ({
    filter_chain_match: serverName && { server_names: [serverName] },
    filters: [{ name: 'envoy.filters.network.http_connection_manager', typed_config: http }],
    transport_socket: socket,
    transport_socket_connect_timeout: socket && HANDSHAKE_TIMEOUT,
  })
  const named = [...(tls?.byName ?? [])]
  const listenerFilters = [
    ...(config.use_proxy_protocol ? [filter('proxy_protocol', 'ProxyProtocol')] : []),
    ...(tls?.byName ? [filter('tls_inspector', 'TlsInspector')] : []),
  ]
  return {
    name,
    address: listenAddress(address),
    // With reuse, a second Envoy could share the port unnoticed and take half of the requests.
    enable_reuse_port: false,
    ...BUFFER_LIMIT,
    connection_balance_config: { exact_balance: {} },
    listener_filters: listenerFilters.length > 0 ? listenerFilters : undefined,
    filter_chains: [
      chain(tls?.socket),
      ...named.map(([serverName, socket]) => chain(socket, serverName)),
      ...(named.length > 0 ? [tlsChallengeChain(named.map(([serverName]) => serverName))] : []),
    ],
  }
}

/** `routes` is the manager's `route_config` or `rds`. */
export function mainListener(config: Config, routes: Resource, tls: ListenerTls | undefined): NamedResource {
  const manager = {
    codec_type: config.codec_type.toUpperCase(),
    xff_num_trusted_hops: config.xff_num_trusted_hops,
    skip_xff_append: config.skip_xff_append,
    normalize_path: config.normalize_path,
    merge_slashes: config.merge_slashes,
    path_with_escaped_slashes_action: config.path_with_escaped_slashes_action.toUpperCase(),
    strip_trailing_host_dot: true,
    // After an HTTP/1 stream has been ended, its connection lingers for this long. Envoy's default is a second.
    delayed_close_timeout: '0.5s',
    always_set_request_id_in_response: true,
    max_request_headers_kb: HEADER_LIMITS.kib,
    tracing: config.tracing && managerTracing(config.tracing),
    local_reply_config: localReplies(config),
    common_http_protocol_options: {
      idle_timeout: seconds(config.timeout_idle),
      max_stream_duration: config.timeout_write ? seconds(config.timeout_write) : undefined,
      max_headers_count: HEADER_LIMITS.count,
      headers_with_underscores_action: config.headers_with_underscores_action.toUpperCase(),
    },
    http_filters: [
      extAuthzFilter(config, EXT_AUTHZ_CLUSTER),
      streamsFilter(config, STREAMS_CLUSTER),
      RAW_HEADERS_FILTER,
      ...REWRITE_FILTERS,
      ROUTER,
    ],
    ...routes,
  }
  return listener(MAIN_LISTENER, config.address, config, manager, tls)
}

/** Sends plain HTTP to each host's public HTTPS port, before any cookie is set. */
export function redirectListener(
  config: Config,
  address: TcpAddress,
  autocertNames: readonly string[],
): NamedResource {
  const origins = [...config.routes.map(({ from }) => from), config.authenticate_service_url]
  const ports = new Map<string, number | undefined>()
  for (const origin of origins) {
    // Envoy can match a wildcard only at the start of a host name.
    const usable = origin?.scheme === 'https' && origin.port && /^\*?[^*]+$/.test(origin.host)
    if (usable && origin.port && !ports.has(origin.host)) ports.set(origin.host, origin.port)
  }
  for (const name of autocertNames) if (!ports.has(name)) ports.set(name, undefined)
  const virtualHost = (domain: string, port: number | undefined) => ({
    name: domain,
    domains: [domain],
    routes: [
      ...(autocertNames.includes(domain) ? [HTTP_CHALLENGE_ROUTE] : []),
      { match: { prefix: '/' }, redirect: { https_redirect: true, port_redirect: port } },
    ],
  })
  return listener('http-redirect', address, config, {
    strip_any_host_port: true,
    http_filters: [ROUTER],
    route_config: {
      virtual_hosts: [
        ...[...ports].map(([host, port]) => virtualHost(host, port)),
        virtualHost('*', undefined),
      ],
    },
  })
}
