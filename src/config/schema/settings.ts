import { LOG_LEVELS } from '../../telemetry/log.ts'
import { autocert } from './autocert.ts'
import type { Fields } from './field.ts'
import { Invalid } from './invalid.ts'
import { certificates, privateKey, revocationLists, secret, signingKeys } from './key-types.ts'
import { mcp } from './mcp.ts'
import { shortName } from './names.ts'
import {
  address,
  addressOrNone,
  claimHeaders,
  exactOrigin,
  headers,
  httpUrl,
  isToken,
  regex,
  tcpAddress,
} from './network-types.ts'
import { IDP_SETTINGS } from './providers.ts'
import { tracing } from './tracing.ts'
import {
  asMapping,
  boolean,
  choice,
  custom,
  duration,
  durationBetween,
  integer,
  lifetime,
  list,
  mapping,
  object,
  scalar,
  text,
} from './types.ts'

export const issuerFormat = choice(['hostOnly', 'uri'], { IssuerHostOnly: 'hostOnly', IssuerURI: 'uri' })
export const bearerTokenFormat = choice(['default', 'idp_access_token', 'idp_identity_token', 'jwt'])

const token = scalar('string', (value) => {
  if (isToken(value)) return value
  throw new Invalid('has characters that a cookie cannot hold', 'Use letters, digits, "_", "-" and ".".')
})

const routeList = custom('list', { type: 'array', items: { $ref: '#/definitions/route' } }, (value) => {
  if (Array.isArray(value)) return value as unknown[]
  throw new Invalid('must be a list of routes', 'Start each route with "- from: …".')
})

const byName = (definition: string) =>
  custom(
    'mapping',
    { type: ['object', 'string'], additionalProperties: { $ref: `#/definitions/${definition}` } },
    asMapping,
  )

const listening = {
  address: { type: tcpAddress, fallback: ':443', restart: true, doc: 'Where Envoy listens.' },
  insecure_server: { type: boolean, fallback: false, restart: true, doc: 'Listen without TLS.' },
  http_redirect_addr: { type: tcpAddress, restart: true, doc: 'Where Envoy redirects plain HTTP to HTTPS.' },
  certificate: { type: certificates, file: true, doc: "The listener's certificate chain." },
  certificate_key: { type: privateKey, file: true, doc: 'The private key of `certificate`.' },
  certificates: {
    type: list(object({ cert: text, key: text }, {}), null),
    doc: 'More certificates for the listener, as `{cert, key}` paths. Envoy picks one by SNI.',
  },
  downstream_mtls: {
    type: custom('mapping', { $ref: '#/definitions/downstream_mtls' }, asMapping),
    doc: 'Ask clients for certificates. Takes `ca`, `crl`, `enforcement` and the other keys in its own table.',
  },
  use_proxy_protocol: {
    type: boolean,
    fallback: false,
    restart: true,
    doc: 'Expect a PROXY protocol header.',
  },
  codec_type: {
    type: choice(['auto', 'http1', 'http2']),
    fallback: 'auto',
    doc: 'The HTTP versions that clients may use.',
  },
  xff_num_trusted_hops: {
    type: integer(0, 32),
    fallback: 0,
    doc: 'Proxies in front of Envoy whose `X-Forwarded-For` entries are believed.',
  },
  skip_xff_append: { type: boolean, fallback: false, doc: "Don't add the peer to `X-Forwarded-For`." },
  normalize_path: { type: boolean, fallback: true, doc: 'Envoy resolves `.` and `..` in paths.' },
  merge_slashes: { type: boolean, fallback: true, doc: 'Envoy merges repeated slashes.' },
  path_with_escaped_slashes_action: {
    type: choice(['reject_request', 'keep_unchanged', 'unescape_and_redirect', 'unescape_and_forward']),
    fallback: 'keep_unchanged',
    doc: 'What Envoy does with `%2F` and `%5C` in a path.',
  },
  headers_with_underscores_action: {
    type: choice(['reject_request', 'drop_header', 'allow']),
    fallback: 'allow',
    doc: 'What Envoy does with `_` in a header name. One that could pass for a header of the proxy is always removed.',
  },
  timeout_read: {
    type: duration,
    doc: 'Time to receive a whole request, with its body. Default, or 0: no limit.',
  },
  timeout_read_headers: {
    type: duration,
    doc: "Time to receive a request's headers; 0 is no limit. Default: 30 seconds, unless `timeout_read` is set.",
  },
  timeout_write: { type: duration, fallback: '0s', doc: 'Longest life of a stream; 0 is no limit.' },
  timeout_idle: { type: duration, fallback: '5m', doc: 'How long an idle client connection stays open.' },
} as const satisfies Fields

const routing = {
  routes: { type: routeList, doc: 'The routes, tried in order.' },
  policy: {
    type: routeList,
    doc: 'The older name of `routes`. If both are set, the routes in `policy` are tried first.',
  },
  default_upstream_timeout: { type: duration, doc: "The default of a route's `timeout`." },
  default_first_byte_timeout: {
    type: duration,
    fallback: '60s',
    doc: "The default of a route's `first_byte_timeout`, where no `timeout` applies.",
  },
  default_idle_timeout: { type: duration, fallback: '5m', doc: "The default of a route's `idle_timeout`." },
  allow_upgrades: { type: list(text), doc: 'Upgrade protocols that every route allows.' },
  set_response_headers: {
    type: headers,
    doc: 'Replaces the default response headers; a `disable` key removes them. In the environment: `HEADERS`.',
  },
  certificate_authority: {
    type: certificates,
    file: true,
    doc: "Authorities trusted, beside the system's, for upstreams and the provider.",
  },
  dns_lookup_family: {
    type: choice(['v4_preferred', 'v4_only', 'v6_only', 'auto', 'all']),
    fallback: 'v4_preferred',
    doc: "Which of an upstream's addresses Envoy uses.",
  },
  runtime_flags: {
    type: mapping(boolean),
    doc: 'Feature switches: `match_any_incoming_port` (on), `routes_portal` (on), `mcp` (on), `mcp_dynamic_client_registration` (on), `pomerium_jwt_endpoint` (off).',
  },
} as const satisfies Fields

const signingIn = {
  authenticate_service_url: {
    type: exactOrigin,
    doc: 'The host that signs users in for all routes. Without it, each host signs in for itself.',
  },
  ...IDP_SETTINGS,
  login_providers: {
    type: byName('login_provider'),
    doc: '[More providers](login-providers.md) at which people sign in, by name.',
  },
  identity_providers: {
    type: byName('identity_provider'),
    doc: 'The [trusted issuers](workload-tokens.md) of tokens for machines, by name.',
  },
  bearer_token_format: {
    type: bearerTokenFormat,
    fallback: 'default',
    doc: "What to accept in `Authorization: Bearer`: one of the provider's tokens, or with `jwt` a trusted issuer's. `default` accepts none of these.",
  },
  branding: {
    type: custom('mapping', { $ref: '#/definitions/branding' }, asMapping),
    doc: "The look of Limen's pages. Takes `name`, `logo_file`, `color` and `help_url`, which have their own table.",
  },
  signout_redirect_url: { type: httpUrl, doc: 'Where the browser goes after signing out.' },
  programmatic_redirect_domain_whitelist: {
    type: list(text),
    fallback: 'localhost',
    doc: "Hosts that a script's login may send its tokens to. `localhost` covers the loopback addresses.",
  },
  programmatic_token_ttl: {
    type: lifetime,
    doc: "Lifetime of a script's token (`pomerium_jwt`). Default: `cookie_expire`.",
  },
  programmatic_refresh_ttl: {
    type: lifetime,
    fallback: '720h',
    doc: 'How long after its login a script can keep refreshing its token.',
  },
  programmatic_device_login: {
    type: boolean,
    fallback: false,
    doc: 'Let a machine without a browser sign in [by a code](device-login.md), which can be phished.',
  },
  ...mcp,
} as const satisfies Fields

const sessions = {
  shared_secret: { type: secret, file: true, doc: 'Signs tokens and URLs, and seals stored tokens.' },
  cookie_secret: { type: secret, file: true, doc: 'Signs cookies.' },
  previous_shared_secrets: {
    type: list(secret, /[\s,]/),
    file: true,
    doc: 'Former values of `shared_secret`: still accepted, but not used for anything new.',
  },
  previous_cookie_secrets: {
    type: list(secret, /[\s,]/),
    file: true,
    doc: 'Former values of `cookie_secret`: still accepted, but not used for new cookies.',
  },
  cookie_name: { type: token, fallback: '_pomerium', doc: "The session cookie's name." },
  cookie_domain: {
    type: token,
    doc: 'Shares the session cookie with the hosts under this domain, whose apps must then trust each other.',
  },
  cookie_expire: { type: lifetime, fallback: '14h', doc: "A browser session's life, from the login." },
  cookie_http_only: { type: boolean, fallback: true, doc: 'Hide the session cookie from scripts.' },
  cookie_same_site: {
    type: choice(['lax', 'strict', 'none']),
    doc: "The session cookie's `SameSite`. Without it, the browser's own default applies.",
  },
  session_idle_timeout: { type: duration, fallback: '0s', doc: 'Ends a session that goes unused; 0 is off.' },
} as const satisfies Fields

const assertion = {
  pass_identity_headers: {
    type: boolean,
    doc: 'Send upstreams the assertion (a signed JWT that names the caller) and the claim headers. Default: only MCP servers.',
  },
  signing_key: {
    type: signingKeys,
    file: true,
    doc: 'P-256 or RSA keys for the assertion: the first signs, all are published. Default: derived from `shared_secret`.',
  },
  jwt_claims_headers: { type: claimHeaders, doc: 'Claims to send as headers and add to the assertion.' },
  jwt_groups_filter: { type: list(text), doc: 'The only groups that upstreams are told of.' },
  jwt_issuer_format: {
    type: issuerFormat,
    fallback: 'hostOnly',
    doc: "The form of the assertion's `iss`: `HOST` or `https://HOST/`.",
  },
  jwt_assertion_reuse: {
    type: durationBetween('0s', '60s'),
    fallback: '60s',
    doc: 'How long one assertion serves a session on a route; 0 signs every request.',
  },
} as const satisfies Fields

const running = {
  ext_authz_address: {
    type: addressOrNone,
    restart: true,
    doc: "Where Limen listens for Envoy's checks. Default: a private socket, or `127.0.0.1:9191` with `--no-envoy`. `none` turns gRPC off.",
  },
  forward_auth_address: {
    type: address,
    restart: true,
    doc: 'Where Limen listens for [checks over HTTP](forward-auth.md), from Envoy, nginx, Caddy or Traefik.',
  },
  http_service_address: {
    type: address,
    restart: true,
    doc: 'Where Limen serves its own paths, such as `/.pomerium/`, to Envoy. Default: a private socket, or `127.0.0.1:9192` with `--no-envoy`.',
  },
  ext_authz_certificate: {
    type: certificates,
    file: true,
    restart: true,
    doc: 'Serve `ext_authz_address` over TLS with this certificate.',
  },
  ext_authz_certificate_key: {
    type: privateKey,
    file: true,
    restart: true,
    doc: 'The private key of `ext_authz_certificate`.',
  },
  ext_authz_client_ca: {
    type: certificates,
    file: true,
    restart: true,
    doc: 'Require a client certificate from this authority on `ext_authz_address`.',
  },
  ext_authz_client_certificate: {
    type: certificates,
    file: true,
    restart: true,
    doc: 'The certificate that an Envoy configured by Limen presents to `ext_authz_address`.',
  },
  ext_authz_client_certificate_key: {
    type: privateKey,
    file: true,
    restart: true,
    doc: 'The private key of `ext_authz_client_certificate`.',
  },
  grpc_client_timeout: {
    type: durationBetween('100ms', '10m'),
    fallback: '10s',
    doc: 'How long Envoy waits for the answer to a check.',
  },
  workers: { type: integer(1, 64), fallback: 1, restart: true, doc: 'How many processes answer checks.' },
  data_dir: {
    type: text,
    restart: true,
    doc: 'Holds the embedded store and generated secrets. Default: `~/.local/state/limen`.',
  },
  databroker_storage_type: {
    type: choice(['file', 'memory', 'postgres', 'redis'], { postgresql: 'postgres', lmdb: 'file' }),
    fallback: 'file',
    restart: true,
    doc: 'Where sessions are kept.',
  },
  databroker_storage_connection_string: {
    type: text,
    file: true,
    restart: true,
    doc: 'How to [reach PostgreSQL or Redis](stores.md).',
  },
  store_outage_grace: {
    type: duration,
    fallback: '0s',
    restart: true,
    doc: 'How long cached sessions still pass once a shared store is out of reach.',
  },
  log_level: {
    type: choice(LOG_LEVELS, { warning: 'warn', critical: 'fatal', panic: 'fatal' }),
    fallback: 'info',
    doc: 'The lowest level that is logged. `info` logs every decision and every request.',
  },
  access_log_fields: {
    type: list(text),
    doc: 'The [fields of the access log](monitoring.md#the-access-log). An empty list turns that log off.',
  },
  metrics_address: { type: tcpAddress, restart: true, doc: 'Serves `/metrics`, `/livez` and `/readyz`.' },
} as const satisfies Fields

export const SETTING_GROUPS = {
  Listening: listening,
  'Automatic certificates': autocert,
  Routing: routing,
  'Signing in': signingIn,
  'Secrets and sessions': sessions,
  'Identity for upstreams': assertion,
  Running: running,
  Tracing: tracing,
}

export const SETTINGS = {
  ...listening,
  ...autocert,
  ...routing,
  ...signingIn,
  ...sessions,
  ...assertion,
  ...running,
  ...tracing,
}

export const MTLS_SETTINGS = {
  ca: { type: certificates, file: true, doc: 'The authorities that issue client certificates.' },
  crl: { type: revocationLists, file: true, doc: 'Revocation lists for client certificates.' },
  enforcement: {
    type: choice(['policy_with_default_deny', 'policy', 'reject_connection']),
    fallback: 'policy_with_default_deny',
    doc: "What a client without a valid certificate gets: 495 on every route (the default), what the route's policy decides (`policy`), or a failed handshake (`reject_connection`).",
  },
  match_subject_alt_names: {
    type: list(object({}, { dns: regex, email: regex, uri: regex, ip_address: regex }), null),
    doc: 'A valid certificate must match one of these `dns`, `email`, `uri` or `ip_address` expressions.',
  },
  max_verify_depth: {
    type: integer(0, 100),
    fallback: 1,
    doc: "The longest chain allowed above a client's certificate; 0 is no limit.",
  },
} as const satisfies Fields

const color = scalar('color', (value) => {
  const digits = /^#?([0-9a-f]{3}|[0-9a-f]{6})$/.exec(value.toLowerCase())?.[1]
  if (digits) return `#${digits.length === 3 ? digits.replace(/./g, '$&$&') : digits}`
  throw new Invalid('is not a color', 'Write it in hex and in quotes, as in "#0b6b5f".')
})

const helpUrl = scalar('URL', (value) => {
  const url = /^(https?:\/\/|mailto:)\S+$/i.test(value) && URL.parse(value)
  if (url) return url.href
  throw new Invalid('is not a link', 'Start it with https://, http:// or mailto:.')
})

export const BRANDING_SETTINGS = {
  name: { type: shortName, fallback: 'Limen', doc: "The name in each page's header and title." },
  logo_file: {
    type: text,
    doc: 'A PNG, SVG, JPEG, WebP or GIF file of up to 128 KiB, shown 32 pixels high.',
  },
  color: {
    type: color,
    doc: 'The color of buttons and links, as `"#rrggbb"`. Text gets a darker or lighter shade if it needs one.',
  },
  help_url: { type: helpUrl, doc: 'Where the Help link on each page leads: a web or `mailto:` URL.' },
} as const satisfies Fields
