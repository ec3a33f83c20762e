import { LRUCache } from 'lru-cache'
import type { Logger } from '../common/log.ts'
import type { Config, Route } from '../config/config.ts'
import type { Template } from '../config/template.ts'
import type { Principal } from '../identity/authenticator.ts'
import type { Credentials } from '../identity/credentials.ts'
import type { Identity } from '../identity/identity.ts'
import type { User } from '../identity/user.ts'
import { fingerprint, subjectAltNames } from '../policy/criteria/certificate.ts'
import type { ClientCertificate } from '../policy/input.ts'
import { ASSERTION_HEADER, type IdentityHeaders, identityHeaders } from './identity-headers.ts'
import type { HttpCheck } from './request.ts'
import { encodeAllow } from './response.ts'

export const SESSION_IN_QUERY = /[?&]pomerium_session(?:[=&]|$)/

/** Many servers refuse a header past this. */
const WARN_HEADER_LENGTH = 8 * 1024
/** Leaves the client's own headers some room within the 128 KiB that Envoy is given. */
const MAX_IDENTITY_LENGTH = 112 * 1024
const MAX_CACHED_CHARACTERS = 12 * 1024 * 1024
const ENTRY_OVERHEAD = 512

/** An allowed request. */
export interface Passage {
  request: HttpCheck
  route: Route
  host: string
  credentials: Credentials
  principal: Principal | undefined
  clientCertificate: ClientCertificate | undefined
  nowMs: number
}

interface Prepared extends IdentityHeaders {
  length: number
  untilMs: number
  /** The latest response, and all that it took from its own request. */
  last?: { particulars: string; response: Buffer }
}

/** Builds the allow response: the identity goes in, and Limen's credentials and any forged identity come out. */
export class Forwarding {
  readonly #services: { config: Config; identity: Identity; log: Logger }
  /** A changed session is a new `User`, so it gets a new serial and finds nothing in the cache. */
  readonly #serials = new WeakMap<User, number>()
  #lastSerial = 0
  readonly #prepared = new LRUCache<string, Prepared>({
    max: 20_000,
    maxSize: MAX_CACHED_CHARACTERS,
    // The headers are held twice: as text, and in the encoded response.
    sizeCalculation: ({ length }) => ENTRY_OVERHEAD + 2 * length,
  })
  readonly #forgeries = new WeakMap<Route, RegExp>()
  readonly #warned = new WeakSet<Route>()

  constructor(services: { config: Config; identity: Identity; log: Logger }) {
    this.#services = services
  }

  /** Gives nothing if the identity is too large to send. */
  response(passage: Passage): Buffer | undefined {
    const prepared = this.#prepare(passage)
    if (prepared.length > MAX_IDENTITY_LENGTH) return undefined
    const { request, route, credentials } = passage

    const set: [string, string][] = []
    const remove: string[] = []
    const forged = this.#forgeryPattern(route)
    for (const name of request.headers.keys()) if (forged.test(name)) remove.push(name)
    if (credentials.ownsAuthorization) remove.push('authorization')
    if (credentials.cookies.ours.length > 0) {
      if (credentials.cookies.others) set.push(['cookie', credentials.cookies.others])
      else remove.push('cookie')
    }
    for (const [name, template] of prepared.templates) set.push([name, render(template, passage)])
    const stripsQuery = SESSION_IN_QUERY.test(request.target)

    const particulars = `${stripsQuery}\n${remove.join('\n')}\n\n${set.flat().join('\n')}`
    if (prepared.last?.particulars === particulars) return prepared.last.response
    const headers = new Map([...prepared.headers, ...set])
    for (const name of route.remove_request_headers ?? []) headers.delete(name)
    // Named even when absent, since Envoy may be set to show Check only some of the headers.
    const identityNames = [ASSERTION_HEADER, ...(this.#services.config.jwt_claims_headers?.keys() ?? [])]
    const unwanted = new Set([...identityNames, ...remove, ...(route.remove_request_headers ?? [])])
    const response = encodeAllow({
      set: headers,
      remove: [...unwanted].filter((name) => !headers.has(name)),
      removeFromQuery: stripsQuery ? ['pomerium_session'] : [],
    })
    if (particulars.length <= ENTRY_OVERHEAD * 4) prepared.last = { particulars, response }
    return response
  }

  #prepare({ principal, route, host, nowMs }: Passage): Prepared {
    const { config, log } = this.#services
    const key = `${principal ? this.#serialOf(principal.user) : 0} ${route.id} ${host}`
    const known = this.#prepared.get(key)
    if (known && nowMs < known.untilMs) return known

    const { headers, templates } = identityHeaders(this.#services, principal, route, host)
    const lengths = [...headers, ...templates].map(([name, value]) => name.length + String(value).length)
    if (Math.max(...lengths) > WARN_HEADER_LENGTH && !this.#warned.has(route)) {
      this.#warned.add(route)
      const fields = { route: route.label, user: principal?.user.id, bytes: Math.max(...lengths) }
      log.warn(
        fields,
        'an identity header is larger than many upstreams accept; jwt_groups_filter makes it smaller',
      )
    }
    const length = lengths.reduce((sum, each) => sum + each, 0)
    const prepared = { headers, templates, length, untilMs: nowMs + config.jwt_assertion_reuse }
    if (config.jwt_assertion_reuse > 0) this.#prepared.set(key, prepared)
    return prepared
  }

  #serialOf(user: User): number {
    const serial = this.#serials.get(user)
    if (serial) return serial
    this.#serials.set(user, ++this.#lastSerial)
    return this.#lastSerial
  }

  /** CGI and its heirs read `_`, `.` and `-` in a header's name as the same character. */
  #forgeryPattern(route: Route): RegExp {
    let pattern = this.#forgeries.get(route)
    if (!pattern) {
      const claimHeaders = this.#services.config.jwt_claims_headers?.keys() ?? []
      const exact = [...claimHeaders, ...route.requestHeaders.keys()].filter((name) => name !== 'cookie')
      const prefixes = ['x-pomerium-', ...(route.kubernetes_service_account_token ? ['impersonate-'] : [])]
      const loosely = (name: string) => name.replace(/[^a-z0-9]/g, '[^a-z0-9]')
      pattern = new RegExp(
        `^(?:${[...prefixes.map(loosely), ...exact.map((name) => `${loosely(name)}$`)].join('|')})`,
        'i',
      )
      this.#forgeries.set(route, pattern)
    }
    return pattern
  }
}

function render(template: Template, passage: Passage): string {
  const { request, credentials, clientCertificate: presented } = passage
  const fill = (part: Template[number]): string => {
    if (typeof part === 'string') return part
    if ('header' in part) {
      // A copy of a header must not bring back the credentials that were taken out.
      if (part.header === 'cookie') return credentials.cookies.others
      const isOurs =
        part.header === 'authorization' ? credentials.ownsAuthorization : /^x.pomerium./.test(part.header)
      return isOurs ? '' : (request.headers.get(part.header) ?? '')
    }
    if (part.variable === 'client_cert_fingerprint')
      return presented ? fingerprint(presented.certificate) : ''
    const kind = part.variable === 'client_cert_san_dns' ? 'san_dns' : 'san_email'
    return presented?.trusted ? subjectAltNames(presented.certificate, kind).join(',') : ''
  }
  return template.map(fill).join('')
}
