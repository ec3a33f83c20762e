// The link that a refusal offers, to sign in and come back. It is unsigned and never expires, since it does no more
// than a link to a private page does.

import type { Config, IdpClient, Route } from '../config/config.ts'
import { asksForPage, type RequestHeaders } from '../http/client.ts'
import { NO_PROVIDER } from '../http/refusal.ts'
import { ownTarget } from '../routing/redirects.ts'
import type { Site } from '../routing/site.ts'
import type { RouteTable } from '../routing/table.ts'
import { clientsAt } from './hosts.ts'
import type { LoginServices } from './login.ts'
import { routeLogin, type StartServices, startLogin } from './start.ts'
import { type Browser, type Failure, failure, type Redirect } from './step.ts'

export const LOGIN_PATH = '/.pomerium/login'
const OTHER_ACCOUNT_PARAM = 'limen_choose_account'
/** Where its `auth-signin` puts the URL to return to. */
const INGRESS_NGINX_PARAM = 'rd'

interface Refused {
  method: string
  url: string
  headers: RequestHeaders
}

/** A form or an API call leads back to the page that made it, since its own URL is no page. */
export function pageToReturnTo(
  table: RouteTable,
  site: Site,
  { method, url, headers }: Refused,
): string | undefined {
  const own = (target: string | undefined) => ownTarget(target, { table, base: site.origin })
  const ownUrl = method === 'GET' ? own(url) : undefined
  return (asksForPage(headers) ? ownUrl : undefined) ?? own(headers.get('referer')) ?? ownUrl
}

/** Gives nothing if there is no provider to sign in at. */
export function loginLink(
  table: RouteTable,
  site: Site,
  { clients, route }: { clients: readonly IdpClient[]; route?: Route },
  refused: Refused,
): string | undefined {
  const [first, ...others] = clients
  if (!first) return undefined
  const returnTo = pageToReturnTo(table, site, refused)
  const query = new URLSearchParams({
    ...(others.length === 0 && { pomerium_idp_id: first.id }),
    // The page to return to may be on a route that asks for less.
    ...(route && (route.stepUp || others.length > 0) && { limen_route: route.id }),
    ...(returnTo && { pomerium_redirect_uri: returnTo }),
  })
  return `${site.origin}${LOGIN_PATH}?${query}`
}

/** Passes over the sessions that the browser has, and so leads to the chooser or to the provider's own. */
export const otherAccountLink = (origin: string, returnTo: string): string =>
  `${origin}${LOGIN_PATH}?${new URLSearchParams({ pomerium_redirect_uri: returnTo, [OTHER_ACCOUNT_PARAM]: 'true' })}`

/** The OAuth client that a URL's `pomerium_idp_id` names, if people sign in to this host with it. */
export function namedClient(config: Config, site: Site, query: URLSearchParams): IdpClient | undefined {
  const client = config.idpClients.get(query.get('pomerium_idp_id') ?? '')
  return client && (site.isDedicatedAuthenticateHost || site.usesClient(client.id)) ? client : undefined
}

export function followLoginLink(
  services: StartServices & Pick<LoginServices, 'config'>,
  { site, cookies }: Browser,
  query: URLSearchParams,
): Redirect | Failure {
  const { config, table, clock } = services
  const wanted = ownTarget(query.get('pomerium_redirect_uri') ?? query.get(INGRESS_NGINX_PARAM), {
    table,
    base: site.origin,
  })
  const returnTo = wanted ?? site.origin + site.startPath
  const route = table.byId(query.get('limen_route') ?? '', clock()) ?? routeAt(site, returnTo)
  const named = namedClient(config, site, query)
  const ofRoute = route?.clients.filter(({ id }) => site.usesClient(id)) ?? []
  const clients = named ? [named] : ofRoute.length > 0 ? ofRoute : clientsAt(config, site)
  if (clients.length === 0) {
    return failure(undefined, NO_PROVIDER, 404)
  }
  const login = routeLogin(services, site, route, { returnTo, clients })
  return startLogin(
    services,
    { ...login, chooseAccount: query.has(OTHER_ACCOUNT_PARAM) || undefined },
    cookies,
  )
}

export function routeAt(site: Site, url: string): Route | undefined {
  const { origin, pathname } = new URL(url)
  return origin === site.origin ? site.route(pathname) : undefined
}
