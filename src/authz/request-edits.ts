// How an allowed request is changed: the identity goes in, and Limen's credentials and any forged identity come out.

import type { Config, Route } from '../config/config.ts'
import type { Template } from '../config/template.ts'
import type { RequestHeaders } from '../http/client.ts'
import { RAW_HEADERS_HEADER } from '../http/envoy-contract.ts'
import { hasSessionInQuery } from '../identity/credentials.ts'
import { fingerprint, subjectAltNames } from '../policy/criteria/certificate.ts'
import type { Check, Header, RequestEdits } from './check.ts'
import { ASSERTION_HEADER, type IdentityHeaders, IMPERSONATE_GROUP } from './identity-headers.ts'
import { headerText, rawHeaders } from './raw-bytes.ts'

const OTHER_PUNCTUATION = /[^:a-z0-9-]/
const PROXY_HEADER =
  /^x-(?:forwarded|envoy|original)-|^(?:x-real-ip|x-request-id|content-length|transfer-encoding)$/

/** The headers that a client must not be able to send to a route's upstream. */
export interface ProtectedHeaders {
  /** Removed even when they seem absent, since Envoy may be set to show a check only some of the headers. */
  names: readonly string[]
  /** Matches the other names that the upstream could take for one that Limen sets. */
  pattern: RegExp
  /** Matches those, and any name with odd punctuation. Most headers fail this one test, and need no other. */
  suspect: RegExp
  /** The route sets or removes headers of its own, and so has the last word on any that Limen sets. */
  mayOverlap: boolean
}

export function protectedHeaders(config: Config, route: Route): ProtectedHeaders {
  const claimHeaders = [...(config.jwt_claims_headers?.keys() ?? [])]
  const removed = route.remove_request_headers ?? []
  // CGI and its heirs read `_`, `.` and `-` in a header's name as the same character.
  const loosely = (name: string) => name.replace(/[^a-z0-9]/g, '[^a-z0-9]')
  // Removing `x-api-key` also removes `x_api_key`. The reverse does not hold, as that may be why it is removed.
  const hyphenated = removed.filter((name) => !/[^a-z0-9-]/.test(name))
  const whole = [...claimHeaders, ...route.requestHeaders.keys(), ...hyphenated].filter(
    (name) => name !== 'cookie',
  )
  const prefixes = ['x-pomerium-', ...(route.kubernetes_service_account_token ? ['impersonate-'] : [])]
  const alternatives = [...prefixes.map(loosely), ...whole.map((name) => `${loosely(name)}$`)]
  const pattern = new RegExp(`^(?:${alternatives.join('|')})`, 'i')
  return {
    names: [ASSERTION_HEADER, ...claimHeaders, ...removed],
    pattern,
    suspect: new RegExp(`${pattern.source}|${OTHER_PUNCTUATION.source}`),
    mayOverlap: route.requestHeaders.size + removed.length > 0 || claimHeaders.includes('cookie'),
  }
}

export function requestEdits(
  check: Check,
  identity: IdentityHeaders,
  protection: ProtectedHeaders,
): RequestEdits {
  const { request, route, credentials } = check
  const { ours, others } = credentials.cookies

  let set: Header[] = identity.headers.slice()
  if (ours.length > 0 && others) set.push(['cookie', headerText('cookie', others)])
  for (const [name, template] of identity.templates) {
    set.push([name, headerText(name, render(template, check))])
  }
  if (protection.mayOverlap) {
    set = [...new Map(set)].filter(([name]) => !route.remove_request_headers?.includes(name))
  }
  // Only an Envoy that Limen configured sends a route's id, and only such a one can restore raw bytes.
  const raw = request.routeId === route.id && rawLines(set, identity, route)
  if (raw) set.push([RAW_HEADERS_HEADER, raw])

  const remove = new Set<string>()
  const drop = (name: string) => set.some((header) => header[0] === name) || remove.add(name)
  for (const name of protection.names) drop(name)
  for (const { key } of request.headers.lines) {
    if (!protection.suspect.test(key)) continue
    if (protection.pattern.test(key) || passesForAnother(key, request.headers)) drop(key)
  }
  if (credentials.ownsAuthorization) drop('authorization')
  if (ours.length > 0) drop('cookie')

  const removeFromQuery = hasSessionInQuery(request.target) ? ['pomerium_session'] : []
  return { set, remove: [...remove], removeFromQuery }
}

function rawLines(set: Header[], { lines }: IdentityHeaders, { requestHeaders }: Route): string {
  const raw = rawHeaders(set.filter(([name]) => name === 'cookie' || requestHeaders.has(name)))
  const hasOwnGroups =
    lines && set.some(([name]) => name === IMPERSONATE_GROUP) && !requestHeaders.has(IMPERSONATE_GROUP)
  return hasOwnGroups ? `${raw} ${lines}`.trim() : raw
}

/** Whether an app could take `x_forwarded_for` for a proxy's header, or mix it with one that is in the request. */
function passesForAnother(name: string, headers: RequestHeaders): boolean {
  if (!OTHER_PUNCTUATION.test(name)) return false
  const hyphenated = name.replace(/[^a-z0-9]/g, '-')
  return PROXY_HEADER.test(hyphenated) || headers.get(hyphenated) !== undefined
}

/** Fills in the parts of a `set_request_headers` value that come from this request. */
function render(template: Template, { request, credentials, clientCertificate: presented }: Check): string {
  const fill = (part: Template[number]): string => {
    if (typeof part === 'string') return part
    if ('header' in part) {
      // A copy of a header must not bring back the credentials that were taken out.
      if (part.header === 'cookie') return credentials.cookies.others
      const isOurs =
        part.header === 'authorization' ? credentials.ownsAuthorization : /^x.pomerium./.test(part.header)
      return isOurs ? '' : (request.headers.get(part.header) ?? '')
    }
    if (part.variable === 'client_cert_fingerprint') {
      return presented ? fingerprint(presented.certificate) : ''
    }
    const kind = part.variable === 'client_cert_san_dns' ? 'san_dns' : 'san_email'
    return presented?.trusted ? subjectAltNames(presented.certificate, kind).join(',') : ''
  }
  return template.map(fill).join('')
}
