import { prefixRewrite, type Route } from '../config/config.ts'
import { parseAuthority } from './host.ts'
import { decodePath, isReserved, pathReadings } from './path.ts'
import type { RouteTable } from './table.ts'

/** A route, and the decoded path to judge the request by there. */
export interface Reading {
  route: Route
  path: string
}

export type Resolution =
  | { kind: 'reserved'; path: string }
  | { kind: 'refused'; status: 400 | 404; reason: string }
  /** Envoy forwards by `route`. The request must be allowed under each reading. */
  | { kind: 'route'; route: Route; host: string; readings: Reading[] }

const NOT_FOUND: Resolution = { kind: 'refused', status: 404, reason: 'route-not-found' }
const BAD_HOST: Resolution = { kind: 'refused', status: 400, reason: 'host-malformed' }
const BAD_PATH: Resolution = { kind: 'refused', status: 400, reason: 'path-ambiguous' }

export interface Destination {
  host: string
  /** Without the query. */
  path: string
  /** The route that Envoy has picked, if it says. */
  routeId?: string | undefined
}

export function resolve(table: RouteTable, { host, path, routeId }: Destination, nowMs: number): Resolution {
  const spellings = pathReadings(path)
  if (!spellings) return BAD_PATH
  const reserved = spellings.findLast(isReserved)
  if (reserved) return { kind: 'reserved', path: reserved }

  const site = table.site(host)
  if (!site && !parseAuthority(host)) return BAD_HOST
  if (site?.isAuthenticator && routeId === undefined) return { kind: 'reserved', path }
  const route = routeId === undefined ? site?.route(path) : table.byId(routeId, nowMs)
  const publicHost = route?.from.host.includes('*') ? site?.host : route?.from.host
  if (!route?.served || !publicHost) return NOT_FOUND

  const readings: Reading[] = []
  for (const spelling of spellings) {
    // A hand-written Envoy config may give a route's name to paths that Limen's own table lacks.
    const other = spelling === path || !site?.route(path) ? route : site.route(spelling)
    if (!other?.served) return NOT_FOUND
    if (other === route ? climbsOut(route, spelling) : !interchangeable(route, other)) return BAD_PATH
    readings.push({ route: other, path: decodePath(spelling) })
  }
  return { kind: 'route', route, host: publicHost, readings }
}

/** Whether a credential accepted for `route` may be judged by the policy of `other`, which forwards too. */
const interchangeable = (route: Route, other: Route): boolean =>
  !other.redirect &&
  !other.response &&
  route.idp?.id === other.idp?.id &&
  route.bearer_token_format === other.bearer_token_format

/** With `prefix: /app` rewritten to `/site/`, `/app../secret` would reach the upstream as `/site/../secret`. */
function climbsOut(route: Route, path: string): boolean {
  const { kind, text } = route.match
  return kind === 'prefix' && !!prefixRewrite(route) && /^\.\.(?:[/;]|$)/.test(path.slice(text.length))
}
