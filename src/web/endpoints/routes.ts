import type { Route } from '../../config/config.ts'
import { entryPath } from '../../config/path-match.ts'
import { formatOrigin, isWildcard, type Origin } from '../../http/origin.ts'
import { formatTunnelUrl } from '../../http/tunnel-url.ts'
import type { Principal } from '../../identity/principal.ts'
import { decideFrontPage } from '../front-page.ts'
import { type RouteLink, routesPage } from '../pages/routes.ts'
import type { WebRequest } from '../request.ts'
import type { WebServices } from '../services.ts'

/** The routes whose front page this user may open, now or after proving a device. */
async function openRoutes(
  { config, devices, clock }: WebServices,
  { user, session }: Principal,
  ip: string,
): Promise<RouteLink[]> {
  const caller = { user, devices: session ? await devices.provenIn(session) : [], ip, nowMs: clock() }
  const mayOpen = (route: Route) => ['allow', 'device'].includes(decideFrontPage(route, caller).kind)
  return config.routes
    .filter((route) => route.served && !isWildcard(route.from) && mayOpen(route))
    .map((route) => ({
      id: route.id,
      name: route.name ?? (route.tunnel ?? route.from.host).split(/[.:]/, 1).join(),
      from: route.tunnel ? formatTunnelUrl(route.from, route.tunnel) : formatOrigin(route.from),
      command: route.tunnel && connectCommand(route.from, route.tunnel),
      path: entryPath(route),
      description: route.description ?? '',
      logoUrl: route.logo_url ?? '',
    }))
}

function connectCommand(dialled: Origin, target: string): string {
  const destination = formatTunnelUrl(dialled, target).replace(/^tcp\+https:\/\/(?=[^/]*$)/, '')
  return `limen tcp ${destination.includes('[') ? `'${destination}'` : destination}`
}

const withRoutes =
  (respond: (routes: RouteLink[], request: WebRequest) => Response) =>
  async (request: WebRequest, services: WebServices) => {
    if (!services.config.flags.routes_portal) return request.problem(404, 'The list of routes is turned off.')
    const principal = await request.principal()
    return principal
      ? respond(await openRoutes(services, principal, request.browser.ip), request)
      : request.askForLogin()
  }

export const routesPortal = withRoutes((routes, request) => request.page(routesPage(routes)))

export const routesApi = withRoutes((routes) =>
  Response.json({
    routes: routes.map(({ id, name, from, command, description, logoUrl }) => ({
      id,
      name,
      type: command ? 'tcp' : 'http',
      connect_command: command,
      from,
      description,
      logo_url: logoUrl,
    })),
  }),
)
