// Has Envoy send its own spans to the collector, so that a check's span has a parent.

import { bareHost, portOf } from '../../common/hosts.ts'
import type { TracingSettings } from '../../telemetry/tracing.ts'
import { HTTP2, protocol } from './clusters.ts'
import { dialAddress, headerOptions, type NamedResource, type Resource, seconds, typed } from './parts.ts'
import type { Tls } from './tls.ts'

const CLUSTER = 'limen-collector'

/** The connection manager's `tracing`. */
export function managerTracing({
  url,
  protocol,
  headers,
  timeoutMs,
  ratio,
  resource,
}: TracingSettings): Resource {
  const { 'service.name': serviceName, ...attributes } = resource
  const timeout = seconds(timeoutMs)
  const service =
    protocol === 'grpc'
      ? {
          grpc_service: {
            envoy_grpc: { cluster_name: CLUSTER, authority: new URL(url).host },
            initial_metadata: Object.entries(headers).map(([key, value]) => ({
              key: key.toLowerCase(),
              value: value.replaceAll('%', '%%'),
            })),
            timeout,
          },
        }
      : {
          http_service: {
            http_uri: { uri: url, cluster: CLUSTER, timeout },
            request_headers_to_add: headerOptions(headers, 'OVERWRITE_IF_EXISTS_OR_ADD'),
          },
        }
  const detector = {
    name: 'envoy.tracers.opentelemetry.resource_detectors.static_config',
    typed_config: typed(
      'extensions.tracers.opentelemetry.resource_detectors.v3.StaticConfigResourceDetectorConfig',
      { attributes },
    ),
  }
  return {
    provider: {
      name: 'envoy.tracers.opentelemetry',
      typed_config: typed('config.trace.v3.OpenTelemetryConfig', {
        ...service,
        service_name: `${serviceName}-envoy`,
        resource_detectors: Object.keys(attributes).length > 0 ? [detector] : undefined,
      }),
    },
    random_sampling: { value: 100 * ratio },
    // Otherwise any client could ask for a trace with x-client-trace-id.
    client_sampling: { value: 0 },
    // Envoy's two tags for the path would include the query. The check's span has the path without it.
    max_path_tag_length: 0,
    custom_tags: [{ tag: 'grpc.path', literal: { value: '-' } }],
  }
}

export const tracingRuntime = ({ delayMs, batchSize }: TracingSettings): Resource => ({
  'tracing.opentelemetry.flush_interval_ms': delayMs,
  'tracing.opentelemetry.min_flush_spans': batchSize,
})

export function collectorCluster(settings: TracingSettings, tls: Tls): NamedResource {
  const url = new URL(settings.url)
  const [isGrpc, isSecure] = [settings.protocol === 'grpc', url.protocol === 'https:']
  const host = bareHost(url.hostname)
  const address = dialAddress({
    host: host === 'localhost' ? '127.0.0.1' : host,
    port: portOf(url),
  })
  return {
    name: CLUSTER,
    type: 'STRICT_DNS',
    dns_lookup_family: 'V4_PREFERRED',
    // A name that does not resolve must not hold up Envoy's start.
    wait_for_warm_on_init: false,
    connect_timeout: '5s',
    // Exports that wait for a dead collector hold their spans in memory.
    circuit_breakers: { thresholds: [{ max_connections: 16, max_pending_requests: 16, max_requests: 16 }] },
    ...(isGrpc && protocol({ explicit_http_config: HTTP2 })),
    transport_socket: isSecure ? tls.collector(host, isGrpc, settings.extraAuthorities) : undefined,
    load_assignment: { cluster_name: CLUSTER, endpoints: [{ lb_endpoints: [{ endpoint: { address } }] }] },
  }
}
