import { isLoopback } from '../common/hosts.ts'
import { encodeNonAscii } from '../common/url-path.ts'
import type { RouteTable } from './table.ts'

/** A longer one would not fit in the URLs that carry a login from host to host. */
export const MAX_RETURN_URL_LENGTH = 8192
/** Parsers disagree on these, so no redirect target may hold them. */
const CONFUSING = /[\\\s\p{Cc}]|^(?!https?:\/\/|\/)/iu

/** Reads a redirect target as a browser would. Send the browser to the result's `href`, never to `text`. */
function parseTarget(text: string | null | undefined, base?: string): URL | undefined {
  if (!text || text.length > MAX_RETURN_URL_LENGTH || CONFUSING.test(text.replace(/\?.*/, ''))) {
    return undefined
  }
  const url = URL.parse(text, base)
  return url && /^https?:$/.test(url.protocol) && !url.username && !url.password ? url : undefined
}

/** A target on a route's origin, on the authenticate host's or on that of `alsoAllowed`. */
export function ownTarget(
  text: string | null | undefined,
  { table, base, alsoAllowed }: { table: RouteTable; base: string; alsoAllowed?: string | undefined },
): string | undefined {
  const url = parseTarget(text, base)
  const origins = url && [
    table.originOf(url.host),
    table.authenticateOriginFor(base),
    URL.parse(alsoAllowed ?? '')?.origin,
  ]
  return origins?.includes(url?.origin) ? url?.href : undefined
}

/** A target that may be handed a script's tokens. The entry `localhost` covers all loopback addresses. */
export function tokenTarget(text: string, allowedHosts: readonly string[]): string | undefined {
  const url = parseTarget(text)
  const allows = (host: string) =>
    host.toLowerCase() === url?.hostname || (host === 'localhost' && isLoopback(url?.hostname ?? ''))
  return allowedHosts.some(allows) ? url?.href : undefined
}

/** An app behind Limen may run on this very machine, and must not be handed a script's tokens. */
export function isLoopbackApp(table: RouteTable, target: string): boolean {
  const { host, hostname } = new URL(target)
  return isLoopback(hostname) && URL.parse(table.originOf(host) ?? '')?.host === host
}

/** A request target as a Location header can hold it. Only raw non-ASCII bytes and blanks change. */
export const asLocation = encodeNonAscii
