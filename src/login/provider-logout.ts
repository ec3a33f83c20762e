// The two ways in which the provider tells Limen that a user has signed out there.

import { toList } from '../common/objects.ts'
import type { IdpClient } from '../config/config.ts'
import type { Session } from '../identity/sessions/session.ts'
import { claimsIn } from '../idp/access-tokens.ts'
import { presetFor } from '../idp/presets/index.ts'
import { ProviderRefusal } from '../idp/provider.ts'
import { clientsAtIssuer } from '../idp/token-origin.ts'
import type { LoginServices } from './login.ts'

type Services = Pick<LoginServices, 'config' | 'providers' | 'providerLogouts' | 'singleUse'>

/** OpenID Connect Back-Channel Logout. Throws a `ProviderRefusal` that says what is wrong with a bad token. */
export async function backChannelLogout(services: Services, token: string): Promise<void> {
  const { config } = services
  // These are not verified yet. They only pick the clients whose keys and audience the token is checked against.
  const claims = claimsIn(token)
  const addressed = [...config.idpClients.values()].filter(({ clientId }) =>
    toList(claims.aud).includes(clientId),
  )
  // Two providers may know Limen by the same client id, and two names may stand for one client.
  const clients = addressed.length > 1 ? clientsAtIssuer(claims, addressed) : addressed
  let refusal: ProviderRefusal | undefined = new ProviderRefusal('it is for no client of this server')
  for (const client of clients) {
    try {
      await logOutAt(services, client, token)
      refusal = undefined
    } catch (error) {
      if (!(error instanceof ProviderRefusal)) throw error
      refusal &&= error
    }
  }
  if (refusal) throw refusal
}

async function logOutAt(
  { providers, providerLogouts, singleUse }: Services,
  client: IdpClient,
  token: string,
) {
  const notice = await (await providers.get(client.id))?.verifyLogoutToken(token)
  if (!notice) throw new ProviderRefusal('its client is no longer set up')

  // The token is spent last, so that the provider can retry a logout that the store interrupted.
  const id = `${client.id} ${notice.id}`
  if (await singleUse.isSpent('logout-token', id)) throw new ProviderRefusal('it has been used')
  await providerLogouts.apply(client.id, notice)
  if (!(await singleUse.spend('logout-token', id))) throw new ProviderRefusal('it has been used')
}

export const omitsIssuer = (client: IdpClient | undefined): boolean =>
  !!client && !!presetFor(client).logoutOmitsIssuer

/** OpenID Connect Front-Channel Logout. The provider's iframe has no cookies, so knowing `sid` is the whole proof. */
export async function frontChannelLogout(
  { config, sessions, throttles }: Pick<LoginServices, 'config' | 'sessions' | 'throttles'>,
  { issuer, sid, ip }: { issuer: string | undefined; sid: string; ip: string },
): Promise<void> {
  const isFromIssuer = ({ claims, idpId }: Session) =>
    issuer ? claims.iss === issuer : omitsIssuer(config.idpClients.get(idpId))
  const matching = await throttles.frontChannel.run(ip, async () => {
    const found = (await sessions.findBy('sid', sid)).filter(isFromIssuer)
    // The throttle counts `undefined` as a failed guess.
    return found.length > 0 ? found : undefined
  })
  for (const session of matching ?? []) await sessions.end(session, 'sign_out', 'front-channel logout')
}
