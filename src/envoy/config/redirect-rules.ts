// Which of an app's redirects would lead a client nowhere, and where they should lead instead.

import { isIP } from 'node:net'
import { bareHost, isLocalHost, portOf } from '../../common/hosts.ts'
import { encodeNonAscii } from '../../common/url-path.ts'
import type { Route } from '../../config/config.ts'
import { prefixRewrite } from '../../config/effective.ts'
import { formatOrigin, hostKey, isWildcard } from '../../http/origin.ts'

/**
 * It names no scheme, as an app takes that from its own listener or else from X-Forwarded-Proto.
 * `ifRepeated`, unless empty, is the replacement where the usual one would make the client repeat its request.
 */
type Rule = [host: string, pathPrefix: string, replacement: string, ifRepeated: string]

export function redirectRules(route: Route, seesOwnHost: boolean, earlier: readonly Route[]): Rule[] {
  const forwards = route.to && !route.redirect && !route.response
  if (!forwards || isWildcard(route.from)) return []
  return [...publicRedirects(route, seesOwnHost, earlier), ...secureRedirects(route)]
}

/** Turns a redirect to an upstream's own address into the public URL that leads there. */
function publicRedirects(route: Route, seesOwnHost: boolean, earlier: readonly Route[]): Rule[] {
  const { from, match, regex_rewrite_pattern } = route
  const innerPath = prefixRewrite(route)
  const keepsSlash = match.kind === 'prefix' && (innerPath?.endsWith('/') || !match.text.endsWith('/'))
  if (regex_rewrite_pattern || (innerPath && !keepsSlash)) return []
  const [inner, outer] = innerPath ? [innerPath, match.text] : ['/', '/']
  const start = formatOrigin(from) + encodeNonAscii(outer)
  const hosts = ownHosts(route, seesOwnHost)
  if (!inner.endsWith('/') || outer.endsWith('/')) return hosts.map((host) => [host, inner, start, ''])
  // With `/wiki` rewritten to `/`, the app gets `/wiki/docs` as `//docs`, and may answer with either spelling. If it
  // redirects only to mend that, `/wikidocs` is the one URL that leads where it wants. A loop is better than
  // sending the request, body and all, to the app at `/wikipedia`.
  const ifRepeated = earlier.some((other) => mayTakeFrom(outer, other)) ? '' : start
  return hosts.flatMap((host): Rule[] => [
    [host, `${inner}/`, `${start}/`, ''],
    [host, inner, `${start}/`, ifRepeated],
  ])
}

/** Whether the route may match `prefix` where no slash follows it. */
const mayTakeFrom = (prefix: string, { match }: Route): boolean =>
  match.kind === 'regex' || (match.text.startsWith(prefix) && match.text[prefix.length] !== '/')

/**
 * An app that gets another Host may send the client to its public name on purpose, and to undo that would make a loop.
 * So only an inner address counts then.
 */
function ownHosts(route: Route, seesOwnHost: boolean): string[] {
  const own = (route.to ?? []).filter(({ url }) => seesOwnHost || isInner(url.hostname))
  const spellings = own.flatMap(({ url }) =>
    url.host ? [url.host, `${url.hostname}:${portOf(url)}`] : 'localhost',
  )
  const hosts = new Set([...spellings, ...rewrittenHosts(route)].map((host) => host.toLowerCase()))
  return [...hosts].filter((host) => seesOwnHost || host !== hostKey(route.from))
}

/** An app takes the Host that it gets for its own address, and some put the port that they listen on after its name. */
function rewrittenHosts({ to = [], host_rewrite }: Route): string[] {
  const name = host_rewrite && URL.parse(`http://${host_rewrite}`)?.hostname
  if (!name || !isInner(name)) return []
  const withOwnPorts = to.flatMap(({ url }) => (url.host ? `${name}:${portOf(url)}` : []))
  return [host_rewrite, ...withOwnPorts]
}

const isInner = (hostname: string): boolean =>
  isLocalHost(hostname) ||
  isIP(bareHost(hostname)) !== 0 ||
  /^[^.]*$|\.(svc|local|internal)\.?$/i.test(hostname)

/** An app that gets the public Host over plain HTTP may redirect to `http://` on the port where Envoy expects TLS. */
function secureRedirects({ from, preserve_host_header }: Route): Rule[] {
  const isNeeded = preserve_host_header && from.scheme === 'https' && from.port
  return isNeeded ? [[hostKey(from), '/', `${formatOrigin(from)}/`, '']] : []
}
