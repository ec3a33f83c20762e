// Which host does what in a login. With `authenticate_service_url`, that one host talks to the provider for all the
// others. Without it, each app's host talks to the provider for itself.

import { DEFAULT_PROVIDER } from '../common/claims.ts'
import type { Config, IdpClient, LoginProvider } from '../config/config.ts'
import type { Cookies } from '../http/cookies.ts'
import { formatOrigin } from '../http/origin.ts'
import type { Audience } from '../identity/principals.ts'
import type { Site } from '../routing/site.ts'
import type { RouteTable } from '../routing/table.ts'
import { idpIdsOf, type LoginRequest } from './login-request.ts'

export function isSharedAuthenticateHost({ authenticate_service_url: url }: Config, site: Site): boolean {
  return url !== undefined && formatOrigin(url) === site.origin
}

/**
 * An app can read whatever reaches a URL of its own origin, Limen's paths included. So no host but the
 * authenticate host may take part in another host's login.
 */
export function mayRunLogin(table: RouteTable, site: Site, login: LoginRequest): boolean {
  return table.authenticateOriginFor(login.site ?? site.origin) === site.origin
}

export const ownCallbackPath = (providerName: string): string =>
  `/.pomerium/providers/${providerName}/oauth2/callback`

/** The redirect URI that a provider must know. On a host that also serves an app, only `/.pomerium` is Limen's. */
export function redirectUriOf(
  host: Pick<Site, 'origin' | 'isDedicatedAuthenticateHost'>,
  provider?: LoginProvider,
): string {
  if (provider?.hasOwnRedirectUri) return host.origin + ownCallbackPath(provider.name)
  return `${host.origin}${host.isDedicatedAuthenticateHost ? '' : '/.pomerium'}/oauth2/callback`
}

/** The OAuth clients for a login that starts on one of Limen's own pages rather than on a route. */
export function clientsAt(config: Config, site: Site): readonly IdpClient[] {
  return site.loginRoute?.clients ?? config.providerClients
}

/** One client for each provider with which people sign in to this host, those of `clientsAt` first. */
export function allClientsAt(config: Config, site: Site): IdpClient[] {
  const ofRoutes = [...site.clientIds].flatMap((id) => config.idpClients.get(id) ?? [])
  const all = [...clientsAt(config, site), ...ofRoutes]
  return all.filter(
    (client, index) => all.findIndex(({ provider }) => provider === client.provider) === index,
  )
}

/** `default` has the plain name, as Pomerium's clients expect, unless another of its clients on this host has it. */
export function sessionCookieName(
  { config, cookies }: { config: Config; cookies: Cookies },
  site: Site,
  idpId: string,
): string {
  const isAtDefault = (id: string) => config.idpClients.get(id)?.provider.name === DEFAULT_PROVIDER
  const isAlone = [...site.clientIds].every((id) => id === idpId || !isAtDefault(id))
  const isPlain = idpId === config.defaultIdp?.id || (isAtDefault(idpId) && isAlone)
  return isPlain ? cookies.session : cookies.sessionNameFor(idpId)
}

/** For a step that may be about any OAuth client's session. */
export function anyClientAt({ idpClients }: Config, { host }: Site): Audience {
  return { host, usesClient: (idpId) => idpClients.has(idpId) }
}

/** For a step that is about this login's OAuth clients alone. */
export function audienceFor(login: LoginRequest, { host }: Site): Audience {
  return { host, usesClient: (idpId) => idpIdsOf(login).includes(idpId) }
}
