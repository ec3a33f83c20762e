// Istio's proxy asking at `forward_auth_address`, as an extension provider or as a filter. Both say the same.

import type { Config } from '../config/config.ts'
import type { BodyNeed } from '../config/effective.ts'
import { type NamedResource, type Resource, seconds, typed } from '../envoy/config/parts.ts'
import { bodyInCheck, EXT_AUTHZ_FILTER } from '../envoy/config/route.ts'
import { ENVOY_PREFIX, PAGE_STATUS, REPLACES_HEADER, STREAM_DURATION_HEADER } from '../http/envoy-contract.ts'

/** Limen can remove only a forged header that it sees. Istio takes a prefix of a name, but not an empty one. */
const SHOWN = [...'abcdefghijklmnopqrstuvwxyz'].map((letter) => `${letter}*`)

/** The headers that an allow may set, and no others: the response's own must not end up in the request. */
const copiedHeaders = ({ routes, jwt_claims_headers: claims }: Config): string[] => [
  ...new Set([
    'x-pomerium-*',
    'cookie',
    'authorization',
    STREAM_DURATION_HEADER,
    ...[
      ...(claims?.keys() ?? []),
      ...routes.flatMap(({ requestHeaders }) => [...requestHeaders.keys()]),
    ].filter((name) => !name.startsWith('x-pomerium-')),
  ]),
]

const addedHeaders = (config: Config) => ({
  // A sidecar does not add its peer by itself, so the last entry would be the client's own claim.
  'x-forwarded-for': '%REQ(x-forwarded-for)%,%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%',
  [REPLACES_HEADER]: copiedHeaders(config).join(','),
})

export const httpProviderFields = (config: Config): Resource => ({
  pathPrefix: ENVOY_PREFIX,
  includeRequestHeadersInCheck: SHOWN,
  includeAdditionalHeadersInCheck: addedHeaders(config),
  headersToUpstreamOnAllow: copiedHeaders(config),
})

const matchers = (names: string[]): Resource => ({
  patterns: names.map((name) => (name.endsWith('*') ? { prefix: name.slice(0, -1) } : { exact: name })),
})

export const httpAuthzFilter = (
  config: Config,
  cluster: string,
  body: BodyNeed | undefined,
): NamedResource => ({
  name: EXT_AUTHZ_FILTER,
  typed_config: typed('extensions.filters.http.ext_authz.v3.ExtAuthz', {
    http_service: {
      server_uri: { uri: 'http://limen', cluster, timeout: seconds(config.grpc_client_timeout) },
      path_prefix: ENVOY_PREFIX,
      authorization_request: {
        headers_to_add: Object.entries(addedHeaders(config)).map(([key, value]) => ({ key, value })),
      },
      authorization_response: { allowed_upstream_headers: matchers(copiedHeaders(config)) },
    },
    allowed_headers: matchers(SHOWN),
    status_on_error: { code: 'ServiceUnavailable' },
    with_request_body: body && { ...bodyInCheck(body), pack_as_bytes: undefined },
  }),
})

/** Gives Limen's own pages their 200 back, which libraries that fetch its keys or tokens insist on. */
export const PAGE_STATUS_PATCH: Resource = {
  applyTo: 'NETWORK_FILTER',
  match: {
    context: 'SIDECAR_INBOUND',
    listener: { filterChain: { filter: { name: 'envoy.filters.network.http_connection_manager' } } },
  },
  patch: {
    operation: 'MERGE',
    value: {
      typed_config: typed('extensions.filters.network.http_connection_manager.v3.HttpConnectionManager', {
        local_reply_config: {
          mappers: [
            {
              filter: {
                status_code_filter: {
                  comparison: {
                    op: 'EQ',
                    value: { default_value: PAGE_STATUS, runtime_key: 'limen.page_status' },
                  },
                },
              },
              status_code: 200,
            },
          ],
        },
      }),
    },
  },
}
