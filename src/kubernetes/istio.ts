// `kubernetes` builds the manifests that `limen istio` prints. Start with `istioResources` below, which makes a
// workload's Istio proxy send checks to Limen. `sidecar-patch.ts` adds the Limen container to the workload's pods.
// `waypoint.ts` is for ambient mode, and `over-http.ts` for the HTTP transport.

import { SetupError } from '../common/errors.ts'
import type { Config } from '../config/config.ts'
import {
  type BodyNeed,
  DEFAULT_CHECK_ADDRESS,
  sharedBodyNeed,
  sidecarAddresses,
} from '../config/effective.ts'
import type { TcpAddress } from '../config/schema/network-types.ts'
import { extAuthzFilter } from '../envoy/config/listeners.ts'
import { dialHost, type Resource, seconds, typed } from '../envoy/config/parts.ts'
import { streamsFilter } from '../envoy/config/streams.ts'
import { httpAuthzFilter, httpProviderFields, PAGE_STATUS_PATCH } from './over-http.ts'

export interface Workload {
  namespace: string
  labels: Record<string, string>
}

export const DEFAULT_PORT = DEFAULT_CHECK_ADDRESS.port

/** The filters that Istio uses for a port or connection that it does not treat as HTTP. They send no checks. */
const TCP_PROXIES = ['envoy.filters.network.tcp_proxy', 'envoy.filters.network.redis_proxy']

/**
 * Both patches close non-HTTP traffic. RBAC refuses a client at its first byte, but a silent client could still hear
 * a server that speaks first. Replacing the proxy stops that too, but another EnvoyFilter could undo it.
 */
const CLOSING_PATCHES = [
  {
    operation: 'INSERT_BEFORE',
    value: {
      name: 'envoy.filters.network.rbac',
      typed_config: typed('extensions.filters.network.rbac.v3.RBAC', {
        stat_prefix: 'limen.',
        rules: { action: 'ALLOW' },
      }),
    },
  },
  {
    operation: 'REPLACE',
    value: {
      name: 'envoy.filters.network.tcp_proxy',
      // Istio gives every proxy this cluster, which has no endpoints.
      typed_config: typed('extensions.filters.network.tcp_proxy.v3.TcpProxy', {
        stat_prefix: 'limen',
        cluster: 'BlackHoleCluster',
      }),
    },
  },
]

const CLOSE_NON_HTTP = TCP_PROXIES.flatMap((name) => {
  const match = { context: 'SIDECAR_INBOUND', listener: { filterChain: { filter: { name } } } }
  return CLOSING_PATCHES.map((patch) => ({ applyTo: 'NETWORK_FILTER', match, patch }))
})

/** A resource's name, from label values or other names. */
export function nameFor(parts: string[], suffix = ''): string {
  const name = ['limen', ...parts]
    .join('-')
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
  const ending = suffix && `-${suffix}`
  return name.slice(0, 63 - ending.length).replace(/-$/, '') + ending
}

/** Meshes often have a rule that asks for mutual TLS to `*.local`, which would cover Limen's plain port. */
export const plainTextRule = (metadata: Resource, host: string): Resource => ({
  apiVersion: 'networking.istio.io/v1',
  kind: 'DestinationRule',
  metadata,
  spec: { host, exportTo: ['.'], trafficPolicy: { tls: { mode: 'DISABLE' } } },
})

export function meshConfigFor(
  config: Config,
  {
    provider,
    service,
    port,
    overHttp,
  }: { provider: string; service: string; port: number; overHttp?: boolean },
  body: BodyNeed | undefined,
): Resource {
  const common = {
    service,
    port,
    timeout: seconds(config.grpc_client_timeout),
    failOpen: false,
    statusOnError: '503',
    ...(body && {
      includeRequestBodyInCheck: {
        maxRequestBytes: body.bytes,
        allowPartialMessage: !body.isWhole,
        packAsBytes: overHttp ? undefined : true,
      },
    }),
  }
  const settings = overHttp
    ? { envoyExtAuthzHttp: { ...common, ...httpProviderFields(config) } }
    : { envoyExtAuthzGrpc: common }
  return { extensionProviders: [{ name: provider, ...settings }] }
}

/** What an operator must know of a filter that sends bodies, since it applies to every request. */
export function bodyNotes(body: BodyNeed | undefined): string[] {
  if (!body) return []
  const wait =
    "MCP and device logins need the request's body, so Envoy waits for it. A gRPC call that streams its request would hang."
  const limit = `Rules on MCP tools need all of it, so any request with a body past ${body.bytes} bytes gets 413.`
  return body.isWhole ? [wait, limit] : [wait]
}

function checkAddress(config: Config, overHttp: boolean): TcpAddress {
  const address = overHttp ? config.forward_auth_address : sidecarAddresses(config).extAuthz
  if (address && 'port' in address && (overHttp || !config.extAuthzCertificate)) return address
  throw new SetupError(
    "Istio's proxy reaches Limen over plain TCP inside the pod.",
    overHttp
      ? 'Set forward_auth_address to 127.0.0.1:9194.'
      : 'Set ext_authz_address to 127.0.0.1:9191, and remove ext_authz_certificate. For forward_auth_address, pass --http.',
  )
}

/** What makes a workload's Istio proxy ask the Limen in its own pod. */
export function istioResources(
  config: Config,
  { namespace, labels }: Workload,
  { routes = config.routes, overHttp = false } = {},
) {
  const body = sharedBodyNeed(config, routes)
  const address = checkAddress(config, overHttp)
  const { port } = address
  // Providers are mesh-wide, and Istio denies everything if their host is defined in several namespaces.
  const entry = `limen-${namespace}${port === DEFAULT_PORT ? '' : `-${port}`}`.slice(0, 63)
  const host = `${entry}.local`
  // A provider that sends bodies is one of its own, so that the namespace's other workloads buffer none.
  const suffix = `${overHttp ? '-http' : ''}${body ? '-body' : ''}`
  const provider = entry.slice(0, 63 - suffix.length) + suffix
  const metadata = { name: nameFor(Object.values(labels)), namespace }

  const protocol = overHttp ? 'HTTP' : 'GRPC'
  const serviceEntry: Resource = {
    apiVersion: 'networking.istio.io/v1',
    kind: 'ServiceEntry',
    metadata: { name: entry, namespace },
    spec: {
      hosts: [host],
      exportTo: ['.'],
      resolution: 'STATIC',
      endpoints: [{ address: dialHost(address.host) }],
      ports: [{ name: protocol.toLowerCase(), number: port, protocol }],
    },
  }
  const authorizationPolicy: Resource = {
    apiVersion: 'security.istio.io/v1',
    kind: 'AuthorizationPolicy',
    metadata,
    // The empty rule matches every request. One that skipped Limen would keep its forged identity headers.
    spec: { selector: { matchLabels: labels }, action: 'CUSTOM', provider: { name: provider }, rules: [{}] },
  }
  const manager = {
    name: 'envoy.filters.network.http_connection_manager',
    subFilter: { name: 'envoy.filters.http.router' },
  }
  const cluster = `outbound|${port}||${host}`
  const beforeRouter = (value: Resource) => ({
    applyTo: 'HTTP_FILTER',
    match: { context: 'SIDECAR_INBOUND', listener: { filterChain: { filter: manager } } },
    patch: { operation: 'INSERT_BEFORE', value },
  })
  const envoyFilter: Resource = {
    apiVersion: 'networking.istio.io/v1alpha3',
    kind: 'EnvoyFilter',
    metadata,
    spec: {
      workloadSelector: { labels },
      configPatches: [
        beforeRouter(
          overHttp ? httpAuthzFilter(config, cluster, body) : extAuthzFilter(config, cluster, body),
        ),
        ...CLOSE_NON_HTTP,
      ],
    },
  }
  // Its priority has it applied after the filter above, so that it lands between ext_authz and the router.
  const streamsEnvoyFilter: Resource = {
    ...envoyFilter,
    metadata: { name: nameFor(Object.values(labels), 'streams'), namespace },
    spec: {
      workloadSelector: { labels },
      priority: 10,
      configPatches: [beforeRouter(streamsFilter(config, cluster))],
    },
  }
  // Istio applies an HTTP provider to no other traffic, and would leave that open.
  const httpEnvoyFilter: Resource = {
    ...envoyFilter,
    metadata: { name: nameFor(Object.values(labels), 'http'), namespace },
    spec: { workloadSelector: { labels }, configPatches: [PAGE_STATUS_PATCH, ...CLOSE_NON_HTTP] },
  }
  const destinationRule = plainTextRule({ name: entry, namespace }, host)
  const meshConfig = meshConfigFor(
    config,
    { provider, service: `${namespace}/${host}`, port, overHttp },
    body,
  )
  return {
    host,
    body,
    serviceEntry,
    authorizationPolicy,
    envoyFilter,
    streamsEnvoyFilter,
    httpEnvoyFilter,
    destinationRule,
    meshConfig,
  }
}
