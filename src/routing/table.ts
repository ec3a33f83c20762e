import { LRUCache } from 'lru-cache'
import type { RE2JS } from 're2js'
import { detached } from '../common/text.ts'
import {
  type Config,
  defaultPort,
  hostKey,
  isWildcard,
  type Route,
  wildcardPattern,
} from '../config/config.ts'
import { compileRegex, formatOrigin, type Origin } from '../config/schema/network-types.ts'
import { type Authority, parseAuthority } from './host.ts'
import { earlier, PathIndex, type Ranked } from './path-index.ts'

/** A host that Limen knows, as one request named it. */
export interface Site {
  host: string
  /** The public origin. Its scheme and port come from the config, never from the request. */
  origin: string
  /** The dedicated authenticate host, all of whose paths are Limen's. */
  isAuthenticator: boolean
  /** The route for `/`, or else the host's first. */
  mainRoute: Route | undefined
  route(path: string): Route | undefined
}

const MAX_CACHED_SITES = 16_384
const RETIREMENT_MS = 5000

/** Picks routes exactly as the Envoy config that Limen writes does. */
export class RouteTable {
  readonly #config: Config
  readonly #byId = new Map<string, Route | undefined>()
  readonly #retired = new Map<string, { route: Route; untilMs: number }>()
  readonly #exact = new Map<string, PathIndex>()
  readonly #wildcards = new Map<string, PathIndex>()
  readonly #patterns = new Map<PathIndex, RE2JS>()
  readonly #sites = new LRUCache<string, Site>({ max: MAX_CACHED_SITES })
  #whole: RouteTable | undefined

  constructor(config: Config, routes: readonly Route[] = config.routes) {
    this.#config = config
    this.#whole = routes === config.routes ? this : undefined
    for (const [rank, route] of routes.entries()) {
      const [hosts, key] = isWildcard(route.from)
        ? [this.#wildcards, wildcardPattern(route.from, config.flags.match_any_incoming_port)]
        : [this.#exact, hostKey(route.from)]
      const index = hosts.get(key) ?? new PathIndex(route)
      hosts.set(key, index)
      index.add({ route, rank })
      // A name that two routes share stands for neither.
      if (route.name) this.#byId.set(route.name, this.#byId.has(route.name) ? undefined : route)
    }
    for (const route of routes) this.#byId.set(route.id, route)
    for (const [pattern, index] of this.#wildcards) this.#patterns.set(index, compileRegex(pattern))
  }

  /** By the id in generated Envoy configs, or by the name that a hand-written one uses. */
  byId(id: string, nowMs: number): Route | undefined {
    const current = this.#byId.get(id)
    if (current) return current
    const retired = this.#retired.get(id)
    return retired && nowMs < retired.untilMs ? retired.route : undefined
  }

  /** Keeps the ids of the table that this one replaces good while Envoy catches up. */
  succeed(previous: RouteTable, nowMs: number): void {
    for (const [id, retired] of previous.#retired) if (nowMs < retired.untilMs) this.#retired.set(id, retired)
    for (const [id, route] of previous.#byId) {
      if (route?.id === id && !this.#byId.has(id))
        this.#retired.set(id, { route, untilMs: nowMs + RETIREMENT_MS })
    }
  }

  /** The public origin of a host in the config, even one that this table was not given the routes of. */
  originOf(host: string): string | undefined {
    this.#whole ??= new RouteTable(this.#config)
    return this.#whole.site(host)?.origin
  }

  /** The origin that talks to the provider for logins at `origin`. */
  authenticatorFor(origin: string): string {
    const { authenticate_service_url: authenticator } = this.#config
    return authenticator ? formatOrigin(authenticator) : origin
  }

  /** The origins of a route's `depends_on` hosts. */
  companionsOf(route: Route): string[] | undefined {
    return route.depends_on?.flatMap((host) => this.originOf(host) ?? [])
  }

  site(hostHeader: string): Site | undefined {
    const cached = this.#sites.peek(hostHeader)
    if (cached) return cached
    const key = detached(hostHeader)
    const authority = parseAuthority(key)
    const site = authority && this.#findSite(authority)
    if (site) this.#sites.set(key, site)
    return site
  }

  #findSite(authority: Authority): Site | undefined {
    const { host, port } = authority
    const authenticator = this.#config.dedicatedAuthenticator
    for (const key of port ? [`${host}:${port}`, host] : [host]) {
      const index = this.#exact.get(key)
      if (index && this.#takesPort(index.first.from, port)) return siteOf(host, index.first.from, [index])
      if (authenticator && hostKey(authenticator) === key && this.#takesPort(authenticator, port)) {
        return siteOf(host, authenticator, [])
      }
    }
    const text = port ? `${host}:${port}` : host
    const indexes = [...this.#patterns]
      .filter(
        ([{ first }, pattern]) => host.endsWith(afterLastStar(first.from.host)) && pattern.matches(text),
      )
      .map(([index]) => index)
    return indexes[0] && siteOf(host, indexes[0].first.from, indexes)
  }

  #takesPort(from: Origin, port: number | undefined): boolean {
    return !port || !!from.port || port === defaultPort(from) || this.#config.flags.match_any_incoming_port
  }
}

const afterLastStar = (pattern: string): string => pattern.slice(pattern.lastIndexOf('*') + 1)

export const publicOrigin = (from: Origin, host: string): string =>
  formatOrigin(isWildcard(from) ? { ...from, host } : from)

function siteOf(host: string, from: Origin, indexes: PathIndex[]): Site {
  const route = (path: string) => {
    let best: Ranked | undefined
    for (const index of indexes) best = earlier(best, index.find(path))
    return best?.route
  }
  return {
    host,
    origin: publicOrigin(from, host),
    isAuthenticator: indexes.length === 0,
    mainRoute: route('/') ?? indexes[0]?.first,
    route,
  }
}
