// What the Envoy config that Limen writes and the code that answers its checks must agree on.

import { MIB } from '../common/memory.ts'

/** Paths that Limen answers itself on every host. */
export const RESERVED_PATHS = ['/ping', '/healthz', '/.pomerium', '/.well-known/pomerium']

export const RESERVED_PREFIXES = ['/.pomerium/', '/.well-known/pomerium/']

export const isReserved = (path: string): boolean =>
  RESERVED_PATHS.includes(path) || RESERVED_PREFIXES.some((prefix) => path.startsWith(prefix))

/** The most of a request's body that a check may carry. */
export const MAX_CHECKED_BODY_BYTES = 16 * MIB
/** As much as Envoy lets through. */
export const MAX_HEADER_BYTES = 132 * 1024
/** The most that Limen's own paths take. */
export const MAX_OWN_BODY_BYTES = 64 * 1024

/** The `context_extensions` by which Envoy tells a check what it knows. */
export const CONTEXT = {
  routeId: 'route_id',
  /** "true" on the routes that lead to Limen's HTTP service. */
  internal: 'internal',
  /** "valid" or "invalid", as Envoy found the client's certificate. */
  clientCertificate: 'client_certificate',
  /** Present when Envoy has added its peer to X-Forwarded-For. */
  appendsPeer: 'appends_peer',
} as const

/** Set by a check, and read by Envoy's hashing load balancers. */
export const ROUTING_KEY_HEADER = 'x-pomerium-routing-key'

/** Set by a check. Any Envoy ends the request that many milliseconds after it has gone to the app. */
export const STREAM_DURATION_HEADER = 'x-envoy-upstream-stream-duration-ms'

/** Where in Envoy's dynamic metadata a check leaves the ticket of a stream that must be watched. */
export const STREAM_TICKET = { namespace: 'envoy.filters.http.ext_authz', key: 'limen_stream' } as const

/** A check's answer can hold only UTF-8. Other header values go in this one, and an Envoy filter restores them. */
export const RAW_HEADERS_HEADER = 'x-pomerium-raw-headers'

/** Set by a check, and read by Limen's HTTP service. */
export const CLIENT_ADDRESS_HEADER = 'x-limen-client-address'

/** Set by a proxy in a check over HTTP: the request headers that it takes from the answer. */
export const REPLACES_HEADER = 'x-limen-replaces'

/** What Envoy's HTTP ext_authz puts before the client's path. */
export const ENVOY_PREFIX = '/envoy'

/** Envoy's HTTP ext_authz takes 200 for an allow, so Limen's own pages come back under this status. */
export const PAGE_STATUS = 203

/** By these, Envoy tells a certificate authority's challenges from other traffic. */
export const ACME_CHALLENGE_PREFIX = '/.well-known/acme-challenge/'
export const ACME_ALPN = 'acme-tls/1'
