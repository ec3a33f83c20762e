// Signing out takes up to three steps. The first ends the session, so the user is signed out wherever the others stop.
//
//   1. endSessions, then continueSignOut  app's host          Sends the browser on, with a ticket in a signed URL.
//   2. finishSignOut                      authenticate host   Clears its cookies, and goes to the provider's logout.
//   3. afterProviderLogout                authenticate host   Only if the provider returns to a fixed address.
//
// With sessions at several providers, steps 2 and 3 repeat for each.

import { unescape as percentDecode } from 'node:querystring'
import { MINUTE_MS, SECOND_MS, withTimeout } from '../common/clock.ts'
import { describeError } from '../common/errors.ts'
import type { Route } from '../config/config.ts'
import { bearerFormat } from '../config/effective.ts'
import { providerSessionIds, type Session } from '../identity/sessions/session.ts'
import { userIdOf } from '../identity/user.ts'
import { isSameUser } from '../idp/provider.ts'
import { ownTarget } from '../routing/redirects.ts'
import { anyClientAt, isSharedAuthenticateHost, sessionCookieName } from './hosts.ts'
import { routeAt } from './link.ts'
import type { LoginServices } from './login.ts'
import {
  onwardUrl,
  SIGN_OUT_PATH,
  type SignOutTicket,
  signOutUrl,
  spendTickets,
  ticketFor,
} from './sign-out-ticket.ts'
import { routeLogin, type StartServices, startLogin } from './start.ts'
import { type Browser, type Redirect, redirectTo } from './step.ts'

export const SIGNED_OUT_PATH = '/.pomerium/signed_out'
const PROVIDER_TIMEOUT_MS = 2 * SECOND_MS
/** Keeps the response within Envoy's limit of 100 headers. */
const MAX_CLEARED = 20
const TARGET_COOKIE_LIFETIME_MS = 5 * MINUTE_MS

type EndServices = Pick<LoginServices, 'config' | 'sessions' | 'providers' | 'clock' | 'log'>

/** The caller must have checked that the user asked for this, since a link on any site can lead here. */
export async function endSessions(services: EndServices, browser: Browser, ending: Session[]): Promise<void> {
  const elsewhere = await Promise.all(ending.map((session) => sameBrowserElsewhere(services, session)))
  const byId = new Map([...ending, ...elsewhere.flat()].map((session) => [session.id, session]))
  await endAll(services, browser, [...byId.values()])
}

export interface SignOutRequest {
  /** The sessions that have just ended. A browser may have held one with each provider. */
  ended: Session[]
  /** Where the browser ends up. It must have been checked. */
  target: string | undefined
  /** Signs in again at once, with the provider asking which account to use. */
  switchesAccount: boolean
  /** A token named the session. Any cookie is then about another one, and stays. */
  isByToken: boolean
}

export function continueSignOut(
  services: StartServices & Pick<LoginServices, 'config' | 'keys' | 'sessions'>,
  { site, cookies: presented }: Browser,
  { ended, target, switchesAccount, isByToken }: SignOutRequest,
): Redirect {
  const { config, table, cookies } = services
  const left = switchesAccount && target ? config.idpClients.get(ended[0]?.idpId ?? '') : undefined
  const isOver = (name: string) =>
    left ? name === sessionCookieName(services, site, left.id) : cookies.isSessionName(name)
  // A cross-site request comes without the cookies, and must not be able to clear them.
  const names = isByToken ? [] : [...new Set(presented.map(({ name }) => name).filter(isOver))]
  const setCookies = names.slice(0, MAX_CLEARED).map((name) => cookies.clear(site.origin, name))

  if (left && target) {
    const route = routeAt(site, target)
    const clients = route?.clients.some(({ id }) => id === left.id) ? route.clients : [left]
    const login = routeLogin(services, site, route, { returnTo: target, clients })
    const started = startLogin(services, { ...login, chooseAccount: true }, presented)
    return redirectTo(started.location, [...setCookies, ...started.setCookies])
  }
  const tickets = ended.map((session) => ticketFor(services, session))
  return redirectTo(
    signOutUrl(services, table.authenticateOriginFor(site.origin), tickets, target),
    setCookies,
  )
}

type FinishServices = EndServices &
  Pick<LoginServices, 'keys' | 'urls' | 'cookies' | 'sessionCookies' | 'principals' | 'singleUse'>

/**
 * Anyone can get such a signed URL by signing out themselves, so in another browser it ends only the sessions of the
 * tickets' users.
 * Without a ticket, the user is asked to `confirm`.
 */
export async function finishSignOut(
  services: FinishServices,
  browser: Browser,
  query: URLSearchParams,
): Promise<
  Redirect | { kind: 'confirm'; session: Session; target: string | undefined } | { kind: 'bad-link' }
> {
  const { config, urls, cookies, principals, sessionCookies, clock } = services
  const { site } = browser
  if (urls.verify(site.origin + SIGN_OUT_PATH, query, clock()) !== 'valid') return { kind: 'bad-link' }
  const tickets = await spendTickets(services, query)
  const wanted = query.get('pomerium_redirect_uri') ?? undefined

  const audience = anyClientAt(config, site)
  const heldIds = sessionCookies.sessionIds('authenticate', browser.cookies, audience)
  // The user has signed out in this very browser, so no other provider's session may sign them in again unasked.
  const isSameBrowser = tickets.some(({ sessionId }) => heldIds.includes(sessionId))

  const cleared: string[] = []
  const ending: Session[] = []
  for (const cookie of browser.cookies.filter(({ name }) => name.startsWith(cookies.authenticateName()))) {
    const [session] = await principals.sessionsIn([cookie], audience)
    if (session) {
      if (tickets.length === 0) return { kind: 'confirm', session, target: wanted }
      const isKnownUser = tickets.some(({ userId }) => userId === userIdOf(session))
      if (!isKnownUser && !isSameBrowser) continue
      if (!isKnownUser) tickets.push(ticketFor(services, session))
      ending.push(session)
    }
    cleared.push(cookies.clear(site.origin, cookie.name))
  }
  await endAll(services, browser, ending)

  const target = wanted ?? config.signout_redirect_url ?? site.origin + SIGNED_OUT_PATH
  for (const [index, ticket] of tickets.entries()) {
    const onward = onwardUrl(services, site.origin, tickets.slice(index + 1), target)
    const toLogout = () => redirectToProviderLogout(services, browser, ticket, { target, onward })
    const logout = await bestEffort(services, browser, toLogout)
    if (logout) return redirectTo(logout.location, [...cleared, ...logout.setCookies])
  }
  return redirectTo(target, cleared)
}

/** Goes on to the target that `redirectToProviderLogout` left in a cookie. Gives nothing if there is none. */
export function afterProviderLogout(
  { config, table, cookies }: Pick<LoginServices, 'config' | 'table' | 'cookies'>,
  { site, cookies: presented }: Browser,
): Redirect | undefined {
  const saved = percentDecode(presented.find(({ name }) => name === cookies.afterSignOut)?.value ?? '')
  const target = ownTarget(saved, { table, base: site.origin, alsoAllowed: config.signout_redirect_url })
  return target ? redirectTo(target, [cookies.clear(site.origin, cookies.afterSignOut)]) : undefined
}

/** All are ended before the provider, which may be slow, is told of any. */
async function endAll(services: EndServices, browser: Browser, ending: Session[]): Promise<void> {
  const { sessions, providers } = services
  await Promise.all(ending.map((session) => sessions.end(session, 'sign_out', 'user')))
  const revoke = async (session: Session) => {
    const tokens = sessions.tokensOf(session)
    return tokens && (await providers.get(session.idpId))?.revoke(tokens)
  }
  await Promise.all(ending.map((session) => bestEffort(services, browser, () => revoke(session))))
}

/** Where each host signs in for itself, only the provider's `sid` claim shows which sessions are one browser's. */
async function sameBrowserElsewhere({ config, sessions, clock }: EndServices, session: Session) {
  if (config.authenticate_service_url) return []
  const found = await Promise.all(providerSessionIds(session).map((sid) => sessions.findBy('sid', sid)))
  const others = found.flat().filter(({ id }) => id !== session.id)
  return others.filter(
    ({ claims, expiresAtMs }) => isSameUser(claims, session.claims) && clock() < expiresAtMs,
  )
}

/** Gives nothing if the provider has no logout page. `onward` leads to the next provider's, if there is one. */
async function redirectToProviderLogout(
  services: FinishServices,
  browser: Browser,
  ticket: SignOutTicket,
  { target, onward }: { target: string; onward: string | undefined },
): Promise<Redirect | undefined> {
  const { providers, cookies, clock } = services
  const { origin } = browser.site
  const provider = await providers.get(ticket.idpId)
  const returnTo = onward || provider?.needsRegisteredLogoutUrl ? origin + SIGNED_OUT_PATH : target
  const location = await provider?.logoutUrl(idTokenHint(services, browser, ticket), returnTo)
  if (!location) return undefined
  if (returnTo === target && !onward) return redirectTo(location)
  const saved = { name: cookies.afterSignOut, value: encodeURIComponent(onward ?? target) }
  return redirectTo(location, [cookies.set(origin, saved, TARGET_COOKIE_LIFETIME_MS, clock())])
}

/**
 * An app can sign its visitor out and read the provider's URL. So the ID token stays out of that URL if it would
 * open another host as a bearer token, unless the authenticate host's own cookie shows that this is the browser.
 */
function idTokenHint(
  { config, sessionCookies }: FinishServices,
  { site, cookies }: Browser,
  { idpId, sessionId, idToken }: SignOutTicket,
): string | undefined {
  const servesAllHosts = isSharedAuthenticateHost(config, site)
  const isBrowser =
    servesAllHosts &&
    sessionCookies.sessionIds('authenticate', cookies, anyClientAt(config, site)).includes(sessionId)
  const takesIdToken = (route: Route) =>
    route.clients.some(({ id }) => id === idpId) && bearerFormat(route, config) === 'idp_identity_token'
  const isOtherHost = (route: Route) => servesAllHosts || route.from.host !== site.host
  const opensOtherHost = config.routes.some((route) => takesIdToken(route) && isOtherHost(route))
  return isBrowser || !opensOtherHost ? idToken : undefined
}

/** A failing or slow provider does not stop a sign-out. */
function bestEffort<T>(
  { log }: EndServices,
  { requestId }: Browser,
  call: () => Promise<T>,
): Promise<T | undefined> {
  const attempt = call().catch((error) => {
    log.warn(
      { request_id: requestId, error: describeError(error) },
      'the provider was not told of a sign-out',
    )
    return undefined
  })
  return withTimeout(PROVIDER_TIMEOUT_MS, attempt, () => undefined)
}
