// Where several providers would do, the user picks one on the authenticate host. The choice is an unsigned parameter
// beside the signed ones, since it can only pick among those.

import { DAY_MS } from '../common/clock.ts'
import type { IdpClient } from '../config/config.ts'
import { PROVIDER_PARAM } from '../http/own-paths.ts'
import type { LoginServices } from './login.ts'
import { idpIdsOf, type LoginRequest } from './login-request.ts'
import type { Browser } from './step.ts'

const REMEMBER_MS = 365 * DAY_MS

export interface Choice {
  kind: 'choice'
  returnTo: string | undefined
  /** The one that was picked last time comes first. */
  options: { label: string; href: string; wasLast: boolean }[]
}

type Services = Pick<LoginServices, 'config' | 'cookies' | 'clock'>

export const clientsFor = ({ config }: Pick<Services, 'config'>, login: LoginRequest): IdpClient[] =>
  idpIdsOf(login).flatMap((id) => config.idpClients.get(id) ?? [])

export const withOnly = (idpId: string, login: LoginRequest): LoginRequest => ({
  ...login,
  idpId,
  otherIdpIds: undefined,
})

/** Narrows the login to the provider that the user has picked, if any, and has the browser remember that. */
export function applyChoice(services: Services, { site }: Browser, login: LoginRequest, name: string | null) {
  const { cookies, clock } = services
  const picked = clientsFor(services, login).find(({ provider }) => provider.name === name)
  if (!picked) return { login, setCookies: [] }
  const cookie = { name: cookies.lastProvider, value: picked.provider.name }
  return {
    login: withOnly(picked.id, login),
    setCookies: [cookies.set(site.origin, cookie, REMEMBER_MS, clock())],
  }
}

/** The last choice is offered and not taken, or a user could never leave a provider that is down. */
export function offerChoice(
  services: Services,
  browser: Browser,
  login: LoginRequest,
  signedUrl: string,
): Choice {
  const last = browser.cookies.find(({ name }) => name === services.cookies.lastProvider)?.value
  const options = clientsFor(services, login).map(({ provider: { name, label } }) => {
    return { label, href: `${signedUrl}&${PROVIDER_PARAM}=${name}`, wasLast: name === last }
  })
  options.sort((a, b) => Number(b.wasLast) - Number(a.wasLast))
  return { kind: 'choice', returnTo: login.programmaticId ? undefined : login.returnTo, options }
}
