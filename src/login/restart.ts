// A stale step does not end the login. The browser is sent to the app's host, which alone can see whether it is signed
// in: it then goes on to the URL that it wanted, or into a new login. That login is marked, and if it too goes stale
// at once, the user gets the reason. The mark travels in signed URLs, so it also stops a browser that keeps no cookies.

import { MINUTE_MS } from '../common/clock.ts'
import { meetsStepUp } from '../http/step-up.ts'
import { audienceFor } from './hosts.ts'
import type { LoginServices } from './login.ts'
import { type LoginRequest, signLoginUrl, verifyLoginUrl } from './login-request.ts'
import { type StartServices, startLogin } from './start.ts'
import { type Browser, type Failure, failure, LINK_ALTERED, type Redirect, redirectTo } from './step.ts'

export const RESUME_PATH = '/.pomerium/resume'
const CAUSE_PARAM = 'limen_cause'
/** No login expires within this time, so a failure after it is the user's own delay and not a loop. */
const LOOP_MS = 5 * MINUTE_MS
const COOKIE_REFUSED =
  'You have signed in, but this browser does not keep the cookie. Ask your administrator to check cookie_domain.'

type Signing = Pick<LoginServices, 'urls' | 'clock'>

export const mayRestart = ({ restartedAtMs = -Infinity }: LoginRequest, nowMs: number): boolean =>
  nowMs - restartedAtMs >= LOOP_MS

/** Gives nothing if the failure is final. A script's login is, as its URL is good for one login. */
export function restartLogin(services: Signing, { login, cause, isStale }: Failure): Redirect | undefined {
  return isStale && login?.site ? redirectTo(resumeUrl(services, login, cause)) : undefined
}

/** Leads on if the browser has kept its session cookie, and else to an error. */
export const cookieTestUrl = (services: Signing, login: LoginRequest): string =>
  resumeUrl(services, { ...login, restartedAtMs: services.clock() }, COOKIE_REFUSED)

/** The new login may be another browser's, so it takes over nothing that belongs to the first. */
function resumeUrl(services: Signing, login: LoginRequest, cause: string): string {
  const wish = { ...login, binding: undefined, sharedSessionId: undefined }
  return signLoginUrl(services, login.site + RESUME_PATH, wish, { [CAUSE_PARAM]: cause })
}

/** The URL counts even when it has expired, since it does no more than any link to the app could. */
export async function resumeLogin(
  services: StartServices & Pick<LoginServices, 'config' | 'principals'>,
  { site, cookies }: Browser,
  query: URLSearchParams,
): Promise<Redirect | Failure> {
  const { config, principals, clock } = services
  const login = verifyLoginUrl(services, site.origin + RESUME_PATH, query)?.login
  if (!login) return failure(undefined, LINK_ALTERED)
  // If the OAuth client is gone, the app's route knows the one to use now.
  if (!config.idpClients.has(login.idpId)) return redirectTo(login.returnTo)
  const principal = await principals.fromCookies(cookies, audienceFor(login, site))
  const isEnough = principal && meetsStepUp(login.stepUp, principal.authentication, clock())
  if (isEnough) return redirectTo(login.returnTo)

  if (!mayRestart(login, clock())) return failure(login, query.get(CAUSE_PARAM) ?? '')
  return startLogin(services, { ...login, site: site.origin, restartedAtMs: clock() }, cookies)
}
