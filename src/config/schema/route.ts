import { isRecord } from '../../common/objects.ts'
import type { Fields } from './field.ts'
import { Invalid } from './invalid.ts'
import { certificates, privateKey } from './key-types.ts'
import { mcpRoute } from './mcp.ts'
import { acrValue } from './names.ts'
import { headerName, headers, headerValue, regex, routeOrigin, upstreams, urlPath } from './network-types.ts'
import { bearerTokenFormat, issuerFormat } from './settings.ts'
import {
  asText,
  boolean,
  choice,
  count,
  custom,
  duration,
  integer,
  lifetime,
  list,
  literal,
  mapping,
  object,
  parseDuration,
  scalar,
  text,
} from './types.ts'
import { expandOperand } from './variables.ts'

/** For the options that go to Envoy as they are. */
const envoyDuration = scalar('duration', (value) => `${parseDuration(value) / 1000}s`)
const percent = integer(0, 100)
const statusRanges = list(object({ start: integer(100, 599), end: integer(101, 600) }, {}), null)
const hexPayload = object({ text }, {})

const healthCheck = object(
  {},
  {
    timeout: envoyDuration,
    interval: envoyDuration,
    initial_jitter: envoyDuration,
    interval_jitter: envoyDuration,
    no_traffic_interval: envoyDuration,
    unhealthy_interval: envoyDuration,
    interval_jitter_percent: percent,
    unhealthy_threshold: count,
    healthy_threshold: count,
    reuse_connection: boolean,
    http_health_check: object(
      { path: headerValue },
      {
        host: headerValue,
        expected_statuses: statusRanges,
        retriable_statuses: statusRanges,
        codec_client_type: choice(['HTTP1', 'HTTP2']),
      },
    ),
    tcp_health_check: object({}, { send: hexPayload, receive: list(hexPayload, null) }),
    grpc_health_check: object({}, { service_name: text, authority: headerValue }),
  },
)

const outlierDetection = object(
  {},
  {
    interval: envoyDuration,
    base_ejection_time: envoyDuration,
    max_ejection_time: envoyDuration,
    max_ejection_percent: percent,
    split_external_local_origin_errors: boolean,
    consecutive_5xx: count,
    consecutive_gateway_failure: count,
    consecutive_local_origin_failure: count,
    enforcing_consecutive_5xx: percent,
    enforcing_consecutive_gateway_failure: percent,
    enforcing_consecutive_local_origin_failure: percent,
    enforcing_success_rate: percent,
    enforcing_local_origin_success_rate: percent,
    enforcing_failure_percentage: percent,
    enforcing_failure_percentage_local_origin: percent,
    success_rate_minimum_hosts: count,
    success_rate_request_volume: count,
    success_rate_stdev_factor: count,
    failure_percentage_threshold: percent,
    failure_percentage_minimum_hosts: count,
    failure_percentage_request_volume: count,
  },
)

const redirectStatus = scalar('integer', (value) => {
  if (['301', '302', '303', '307', '308'].includes(value)) return Number(value)
  throw new Invalid('is not a redirect status', 'Use 301, 302, 303, 307 or 308.')
})

const redirect = object(
  {},
  {
    https_redirect: boolean,
    scheme_redirect: headerValue,
    host_redirect: headerValue,
    port_redirect: integer(1, 65535),
    path_redirect: headerValue,
    prefix_rewrite: headerValue,
    strip_query: boolean,
    response_code: redirectStatus,
  },
)

/** Fills in the variables of every text, at any depth. */
function expandAll(value: unknown): unknown {
  if (typeof value === 'string') return expandOperand(value)
  if (Array.isArray(value)) return value.map(expandAll)
  if (!isRecord(value)) return value
  return Object.fromEntries(
    Object.entries(value).map(([key, member]) => [expandOperand(key), expandAll(member)]),
  )
}

const claimValue = custom('value', { type: ['string', 'number', 'boolean'] }, (value) =>
  typeof value === 'object' ? asText(value) : expandAll(value),
)

const matching = {
  from: {
    type: routeOrigin,
    doc: 'The public URL, without a path. `*` in the host matches any characters. `tcp+https://` makes a [tunnel](tunnels.md).',
  },
  prefix: { type: urlPath, doc: 'Matches paths that start with this text.' },
  path: { type: urlPath, doc: 'Matches exactly this path. Takes precedence over `prefix`.' },
  regex: {
    type: regex,
    doc: 'Matches paths that this expression matches in full. Takes precedence over `path` and `prefix`.',
  },
  name: { type: text, doc: 'Names the route in logs, on the routes page and for `--route`.' },
  description: { type: literal, doc: 'Text shown with the route on the routes page.' },
  logo_url: { type: text, doc: "The URL of the route's logo, which the routes API returns." },
  mcp: {
    type: mcpRoute,
    doc: '`server: {}` makes the route an [MCP server](mcp.md). That may hold `max_request_bytes` and `path`.',
  },
} as const satisfies Fields

const access = {
  policy: {
    type: custom('policy', { type: ['object', 'array'] }, expandAll),
    doc: 'The `allow` and `deny` rules that say who may pass.',
  },
  allow_public_unauthenticated_access: { type: boolean, doc: 'Allow everyone.' },
  allow_any_authenticated_user: { type: boolean, doc: 'Allow every person who signs in.' },
  allowed_users: { type: list(text), doc: 'Allow these emails or user ids.' },
  allowed_domains: { type: list(text), doc: 'Allow these email domains.' },
  allowed_idp_claims: {
    type: mapping(list(claimValue, null)),
    doc: 'Allow users who have any of these values, listed by claim name.',
  },
  cors_allow_preflight: { type: boolean, doc: 'Allow CORS preflight requests.' },
  depends_on: { type: list(text), doc: 'Up to five more hosts that a login also signs in to.' },
  login_providers: {
    type: list(text),
    doc: 'The names of the [login providers](login-providers.md) that it accepts. Default: `default` if there is one, else all.',
  },
  max_auth_age: {
    type: lifetime,
    doc: 'Has users [sign in again](step-up.md) if their login is older than this.',
  },
  acr_values: {
    type: list(acrValue, /[\s,]/),
    doc: 'Has users [sign in again](step-up.md) unless the `acr` of their login is one of these.',
  },
  idp_client_id: { type: text, doc: 'An OAuth client id for this route, in place of the global one.' },
  idp_client_secret: { type: text, file: true, doc: "The secret of the route's OAuth client." },
  bearer_token_format: {
    type: bearerTokenFormat,
    doc: "Accept a provider's or a trusted issuer's token in `Authorization: Bearer`. Default: the global setting.",
  },
  identity_providers: {
    type: list(text),
    doc: 'The names of the [trusted issuers](workload-tokens.md) that `bearer_token_format: jwt` accepts. Default: all.',
  },
  idp_access_token_allowed_audiences: {
    type: list(text),
    doc: "Audiences accepted in a provider's access token. Default: the provider's own list.",
  },
} as const satisfies Fields

const action = {
  to: {
    type: upstreams,
    doc: 'Upstreams: `http`, `https`, `h2c` or `unix` URLs, or `tcp` for a tunnel, each with an optional `,weight`.',
  },
  redirect: {
    type: redirect,
    doc:
      'Redirect rather than forward: `https_redirect`, `scheme_redirect`, `host_redirect`, `port_redirect`, ' +
      '`path_redirect`, `prefix_rewrite`, `strip_query`, `response_code`.',
  },
  response: {
    type: object({}, { status: integer(200, 599), body: literal }),
    doc: 'Answer with this `status` and `body` rather than forward the request.',
  },
  prefix_rewrite: { type: urlPath, doc: 'Replaces the matched prefix. Default: the path of `to`.' },
  regex_rewrite_pattern: {
    type: regex,
    doc: 'The part of the path that `regex_rewrite_substitution` replaces.',
  },
  regex_rewrite_substitution: {
    type: headerValue,
    doc: 'Replaces what `regex_rewrite_pattern` matches, with `\\1` for groups.',
  },
  host_rewrite: { type: headerValue, doc: "The Host header to send upstream. Default: the upstream's host." },
  host_rewrite_header: { type: headerName, doc: "Take the upstream's Host header from this request header." },
  host_path_regex_rewrite_pattern: {
    type: regex,
    doc: "Matched against the path, to make the upstream's Host header from it.",
  },
  host_path_regex_rewrite_substitution: {
    type: headerValue,
    doc: 'Replaces what `host_path_regex_rewrite_pattern` matches; the result is the Host header.',
  },
  preserve_host_header: { type: boolean, doc: "Send the client's Host header upstream." },
  timeout: {
    type: duration,
    doc: 'Time for the whole response, even one that makes progress; 0 is no limit.',
  },
  first_byte_timeout: {
    type: duration,
    doc: 'Time for the app to start its response, once it has the whole request; 0 is no limit.',
  },
  idle_timeout: { type: duration, doc: 'Time that a stream may be silent; 0 is no limit.' },
  allow_websockets: {
    type: boolean,
    doc: 'Allow WebSockets. `timeout`, `first_byte_timeout` and `idle_timeout` then default to 0.',
  },
  allow_spdy: { type: boolean, doc: 'Allow SPDY upgrades.' },
  load_balancing_policy: {
    type: choice(['round_robin', 'least_request', 'random', 'ring_hash', 'maglev']),
    doc: 'How Envoy picks an upstream. Default: `round_robin`. `ring_hash` and `maglev` keep a session on one.',
  },
  health_checks: { type: list(healthCheck, null), doc: "Envoy's HTTP, TCP or gRPC health checks." },
  outlier_detection: { type: outlierDetection, doc: "Envoy's outlier detection." },
  circuit_breaker_thresholds: {
    type: object(
      {},
      {
        max_connections: count,
        max_pending_requests: count,
        max_requests: count,
        max_retries: count,
        max_connection_pools: count,
      },
    ),
    doc: "Envoy's limits on connections and requests to the route's upstreams. Default: none.",
  },
  tls_skip_verify: { type: boolean, doc: "Don't verify the upstream's certificate." },
  tls_upstream_server_name: {
    type: text,
    doc: 'The name sent to the upstream as SNI, and verified in its certificate.',
  },
  tls_server_name: { type: text, doc: 'The older name of `tls_upstream_server_name`.' },
  tls_upstream_allow_renegotiation: { type: boolean, doc: 'Let the upstream renegotiate TLS.' },
  tls_custom_ca: { type: certificates, file: true, doc: 'The only authorities trusted for the upstream.' },
  tls_client_cert: { type: certificates, file: true, doc: 'A certificate to present to the upstream.' },
  tls_client_key: { type: privateKey, file: true, doc: 'The private key of `tls_client_cert`.' },
} as const satisfies Fields

const headerEdits = {
  pass_identity_headers: {
    type: boolean,
    doc: 'Send the upstream the assertion and claim headers. Default: the global setting.',
  },
  jwt_issuer_format: {
    type: issuerFormat,
    doc: "The form of the assertion's `iss`. Default: the global setting.",
  },
  jwt_groups_filter: {
    type: list(text),
    doc: 'Groups that the upstream is told of, beside those in the global `jwt_groups_filter`.',
  },
  set_request_headers: {
    type: headers,
    doc: 'Headers to send upstream. Values may hold variables, such as `$pomerium.jwt`.',
  },
  remove_request_headers: { type: list(headerName), doc: 'Request headers to remove before forwarding.' },
  set_response_headers: {
    type: headers,
    doc: 'Response headers to add to the global ones; a `disable` key sends neither.',
  },
  rewrite_response_headers: {
    type: list(object({ header: headerName, prefix: headerValue }, { value: headerValue }), null),
    doc: 'Each `{header, prefix, value}` swaps the start of a response header.',
  },
  kubernetes_service_account_token: {
    type: text,
    file: true,
    doc: 'Call a Kubernetes API server with this token, impersonating the user.',
  },
} as const satisfies Fields

export const ROUTE_GROUPS = { Matching: matching, Access: access, Forwarding: action, Headers: headerEdits }

export const ROUTE_SETTINGS = { ...matching, ...access, ...action, ...headerEdits }
