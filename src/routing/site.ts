import type { Route } from '../config/config.ts'
import { entryPath } from '../config/path-match.ts'
import { formatOrigin, type Origin } from '../http/origin.ts'
import { ACCOUNT_PATH } from '../http/own-paths.ts'
import { earlier, type PathIndex, type Ranked } from './path-index.ts'

const NO_ROUTES: readonly Route[] = []

/** A host that Limen knows, as one request named it. */
export class Site {
  readonly host: string
  /** Where its logins run and its cookies are set. The scheme and port come from the config, not the request. */
  readonly origin: string
  /** The dedicated authenticate host, all of whose paths are Limen's. */
  readonly isDedicatedAuthenticateHost: boolean
  /** The route for `/`, or else the host's first. */
  readonly mainRoute: Route | undefined
  readonly #indexes: readonly PathIndex[]
  /** The tunnels whose clients dial this host, and so sign in here. */
  readonly #tunnels: readonly Route[]
  #clientIds: Set<string> | undefined
  #mcpRoutes: Route[] | undefined

  constructor(host: string, from: Origin, indexes: readonly PathIndex[], tunnels = NO_ROUTES) {
    this.host = host
    this.origin = formatOrigin({ ...from, host })
    this.isDedicatedAuthenticateHost = indexes.length === 0 && tunnels.length === 0
    this.#tunnels = tunnels
    this.#indexes = indexes
    this.mainRoute = this.route('/') ?? indexes[0]?.routes[0]
  }

  /** Where a browser that wants no particular page is sent. */
  get startPath(): string {
    return this.mainRoute ? entryPath(this.mainRoute) : ACCOUNT_PATH
  }

  /** The route that Envoy picks for a path. */
  route(path: string): Route | undefined {
    return this.#first(path)?.route
  }

  /** The routes listed before Envoy's pick that match the path once it is decoded, as an app would see it. */
  routesAhead(path: string): readonly Route[] {
    let ahead = NO_ROUTES
    for (const index of this.#indexes) {
      for (const { route, rank } of index.findDecoded(path)) {
        if (rank < (this.#first(path)?.rank ?? Infinity)) ahead = [...ahead, route]
      }
    }
    return ahead
  }

  /** The route whose providers serve a login that is about no route, such as one for the account page. */
  get loginRoute(): Route | undefined {
    const main = this.mainRoute
    if (main?.policy.asksForLogin && main.clients.length > 0) return main
    const others = this.#routes().filter(({ policy, clients }) => policy.asksForLogin && clients.length > 0)
    const sharesProvider = ({ policy }: Route) =>
      policy.loginProviders.some((name) => main?.policy.loginProviders.includes(name))
    return others.some(sharesProvider) ? main : (others[0] ?? main ?? this.#tunnels[0])
  }

  /** The ids of the OAuth clients with which people sign in to this host. */
  get clientIds(): ReadonlySet<string> {
    this.#clientIds ??= new Set(
      this.#routes()
        .filter((route) => route === this.mainRoute || route.policy.asksForLogin || route.tunnel)
        .flatMap(({ clients }) => clients.map(({ id }) => id)),
    )
    return this.#clientIds
  }

  get mcpRoutes(): readonly Route[] {
    this.#mcpRoutes ??= this.#routes().filter(({ mcpServer }) => mcpServer)
    return this.#mcpRoutes
  }

  usesClient(idpId: string): boolean {
    return this.clientIds.has(idpId)
  }

  #routes(): Route[] {
    return [...this.#indexes.flatMap(({ routes }) => routes), ...this.#tunnels]
  }

  #first(path: string): Ranked | undefined {
    let best: Ranked | undefined
    for (const index of this.#indexes) best = earlier(best, index.find(path))
    return best
  }
}
