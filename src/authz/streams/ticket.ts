// A stream that may stay open is decided again for as long as it does. Its check leaves a *ticket* with the proxy:
// the request, as far as a decision reads it, sealed. The proxy presents that to any of Limen's processes.

import { DAY_MS } from '../../common/clock.ts'
import { shortHash } from '../../common/hash.ts'
import type { Config, Route } from '../../config/config.ts'
import { passesIdentity } from '../../config/effective.ts'
import { Keys, type Secrets } from '../../crypto/keys.ts'
import { Seal } from '../../crypto/seal.ts'
import { STREAM_DURATION_HEADER } from '../../http/envoy-contract.ts'
import type { Credentials } from '../../identity/credentials.ts'
import { POLICY_HEADERS } from '../../policy/input.ts'
import type { Check, HttpRequest, RequestEdits } from '../check.ts'

/** Envoy's timers go no further than 2³¹ seconds, and some certificates never expire. */
const LONGEST_DURATION_MS = 3650 * DAY_MS

export interface StreamTicket {
  request: Omit<HttpRequest, 'headers' | 'body' | 'target' | 'scheme' | 'isForHttpService'>
  headers: [name: string, value: string][]
  credentials: Credentials
  mcp?: Check['mcp']
  /** The app takes the stream for this user's, so it may not go on as anyone else's or a stranger's. */
  userId: string | undefined
  place: Place
  /** The proxy vouched for a client certificate, and does not say when it no longer would. */
  certificate?: { rules: string; expiresAtMs: number } | undefined
  /** An ordinary POST that only offered to take an event stream. */
  isPlainPost: boolean
}

/** Digests of where a route takes requests from, and of each upstream, if it names any. */
export interface Place {
  source: string
  upstreams: string[]
}

export const placeOf = ({ from, tunnel, match, to = [] }: Route): Place => ({
  source: shortHash(JSON.stringify([from, tunnel, match.kind, match.text]), 12),
  upstreams: to.map(({ url }) => shortHash(url.href, 12)),
})

/** On such a route a stream is the same whoever opens it. */
const ignoresCaller = (route: Route, config: Config): boolean =>
  !!route.allow_public_unauthenticated_access &&
  !route.policy.asksForLogin &&
  !passesIdentity(route, config) &&
  !route.kubernetes_service_account_token &&
  route.requestHeaders.size === 0

export class StreamTickets {
  readonly #seal: Seal<StreamTicket>
  readonly #config: Config
  /** A digest of what a client certificate is held against. */
  readonly #certificateRules: string

  constructor(config: Config, secrets: Secrets) {
    this.#config = config
    this.#certificateRules = shortHash(JSON.stringify(config.mtls ?? null), 12)
    this.#seal = new Seal(new Keys(secrets, 'stream-ticket'))
  }

  /** Adds the ticket, and a limit that any Envoy obeys: the stream ends when its credential expires. */
  attach(edits: RequestEdits, check: Check): RequestEdits {
    const { route, nowMs } = check
    const principal = ignoresCaller(route, this.#config) ? undefined : check.principal
    const certificate = this.#certificateOf(check)
    const streamTicket = this.#seal.close(ticketFor(check, principal?.user.id, certificate))
    const expiresAtMs = Math.min(
      // An opaque token does not say when it expires.
      principal ? (principal.expiresAtMs ?? nowMs + this.#config.cookie_expire) : Infinity,
      certificate?.expiresAtMs ?? Infinity,
    )
    if (expiresAtMs === Infinity) return { ...edits, streamTicket }
    const duration = [
      STREAM_DURATION_HEADER,
      String(Math.max(1, Math.round(Math.min(expiresAtMs - nowMs, LONGEST_DURATION_MS)))),
    ] as const
    return {
      ...edits,
      set: [...edits.set, duration],
      remove: edits.remove.filter((name) => name !== duration[0]),
      streamTicket,
    }
  }

  open(sealed: string): StreamTicket | undefined {
    return this.#seal.open(sealed)
  }

  hasStaleCertificate({ certificate }: StreamTicket, nowMs: number): boolean {
    return !!certificate && (certificate.rules !== this.#certificateRules || nowMs >= certificate.expiresAtMs)
  }

  #certificateOf({ clientCertificate }: Check): StreamTicket['certificate'] {
    if (!clientCertificate?.trusted) return undefined
    return { rules: this.#certificateRules, expiresAtMs: Date.parse(clientCertificate.certificate.validTo) }
  }
}

function ticketFor(
  { request, route, credentials, principal, mcp }: Check,
  userId: string | undefined,
  vouchedFor: StreamTicket['certificate'],
): StreamTicket {
  const { method, host, path, ip, requestId, peerId, certificate, certificateStatus, routeId } = request
  const { token, bearer, cookies } = credentials
  // Of the browser's cookies, only the one that counted goes along.
  const counted = token ? [] : cookies.ours.filter(({ value }) => value === principal?.cookie)
  return {
    // A generated id changes with the routes around it, and the host and path then find the same route again.
    request: {
      method,
      host,
      path,
      ip,
      requestId,
      peerId,
      certificate,
      certificateStatus,
      routeId: routeId === route.id ? undefined : routeId,
    },
    headers: POLICY_HEADERS.flatMap((name) => {
      const value = request.headers.get(name)
      return value === undefined ? [] : [[name, value]]
    }),
    credentials: {
      token: principal && token,
      bearer: principal && !principal.session && !token ? bearer : undefined,
      ownsAuthorization: false,
      cookies: { ours: counted, others: '' },
    },
    mcp,
    userId,
    place: placeOf(route),
    certificate: vouchedFor,
    isPlainPost: method === 'POST' && request.headers.get('upgrade') === undefined,
  }
}

export function requestIn({ request, headers }: StreamTicket): HttpRequest {
  const map = Object.assign(new Map(headers), { lines: [] })
  return { ...request, headers: map, body: '', target: request.path, scheme: '', isForHttpService: false }
}
