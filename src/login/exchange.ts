// Step 3, on the authenticate host: the provider has sent the browser back, and its code is traded for a session.

import { errorFields } from '../common/errors.ts'
import type { LoginProvider } from '../config/config.ts'
import { meetsStepUp } from '../http/step-up.ts'
import type { HeldSession } from '../identity/sessions/session.ts'
import { safeDescription } from '../idp/description.ts'
import { fixFor } from '../idp/fixes.ts'
import { InvalidGrant, ProviderRefusal } from '../idp/provider.ts'
import { bindingsOf, isBound } from './binding.ts'
import { type HandOverServices, handOver } from './hand-over.ts'
import { audienceFor, mayRunLogin, ownCallbackPath, redirectUriOf } from './hosts.ts'
import type { LoginServices } from './login.ts'
import type { LoginRequest } from './login-request.ts'
import { LONG_LINK_PATH, readLongLink } from './long-link.ts'
import { type LoginState, openState } from './state.ts'
import {
  type Browser,
  type Failure,
  failure,
  LINK_EXPIRED,
  LINK_SPENT,
  OTHER_BROWSER,
  type Redirect,
  redirectTo,
  stale,
  WRONG_HOST,
} from './step.ts'
import { stopWeakLogin } from './weak-login.ts'

const REFUSED_BY_PROVIDER = ['access_denied', 'unauthorized_client', 'unmet_authentication_requirements']
/** What providers answer when their own form has been open for too long. */
const WORTH_A_NEW_LOGIN = ['login_required', 'interaction_required', 'temporarily_unavailable']
const TELL_ADMINISTRATOR = 'Send the request ID to your administrator, who will find the cause in the log.'
const SHARED_CALLBACK = /^(\/\.pomerium)?\/oauth2\/callback$/

type Services = HandOverServices &
  Pick<
    LoginServices,
    | 'table'
    | 'providers'
    | 'browserSessions'
    | 'sessionCookies'
    | 'principals'
    | 'refresher'
    | 'throttles'
    | 'log'
  >

/** `path` is where the reply has arrived. */
export async function exchangeCode(
  services: Services,
  browser: Browser,
  query: URLSearchParams,
  path: string,
): Promise<Redirect | Failure> {
  const { config, table, urls, keys, cookies, sessionCookies, refresher, throttles, clock, log } = services
  const { site } = browser
  const state = openState(keys, query.get('state') ?? '')
  if (!state) return failure(undefined, 'The reply from the identity provider belongs to no login.')
  const provider = config.idpClients.get(state.login.idpId)?.provider
  const forwardedTo = site.origin + LONG_LINK_PATH + state.linkId
  const wasForwarded = urls.verify(forwardedTo, query, clock()) !== 'invalid'
  if (!provider) return stale(state.login, 'This login is for a provider that is no longer set up.')
  if (!wasForwarded && !isCallbackOf(provider, path)) {
    return failure(state.login, 'The reply came from another identity provider than the one that was asked.')
  }
  const whole = state.linkId ? readLongLink(cookies, browser, state.linkId) : state.login
  // The signature shows that the reply has passed the check above.
  if (!whole && !wasForwarded) return redirectTo(urls.sign(forwardedTo, Object.fromEntries(query), clock()))
  const login = whole ?? state.login
  // A person can make do with the app's start page, but a script listens at one address.
  if (!whole && login.programmaticId) return failure(login, OTHER_BROWSER)
  if (!mayRunLogin(table, site, login)) return failure(login, WRONG_HOST)
  if (clock() >= state.expiresAtMs) return stale(login, LINK_EXPIRED)
  if (!isBound(cookies, state.binding, browser.cookies)) return stale(login, OTHER_BROWSER)
  if (query.has('error') || !query.get('code')) {
    return providerError(services, browser, login, query)
  }

  let held: HeldSession | undefined
  try {
    const throttle = throttles.exchange(provider.name)
    held = await throttle.run(browser.ip, () => createSession(services, browser, state, query))
  } catch (error) {
    if (!(error instanceof ProviderRefusal)) throw error
    log.warn({ request_id: browser.requestId, ...errorFields(error) }, 'a login failed')
    const cause = `The login could not be completed: ${error.message}.`
    // The provider's other refusals would only come again.
    return error instanceof InvalidGrant
      ? stale(login, cause)
      : failure(login, `${cause} ${TELL_ADMINISTRATOR}`)
  }
  if (!held) return stale(login, LINK_SPENT)

  const { session, authentication } = held
  refresher.schedule(session)
  const name = cookies.authenticateName(login.idpId === config.defaultIdp?.id ? undefined : login.idpId)
  const setCookies = [sessionCookies.issue(session, site.origin, { name, authentication })]
  const stop = stopWeakLogin(services, browser, login, authentication)
  return stop ? { ...stop, setCookies } : handOver(services, site, login, held, setCookies)
}

/** A provider could send its user on to another, whose code Limen would then hand to the first (RFC 9700, 4.4). */
const isCallbackOf = (provider: LoginProvider, path: string): boolean =>
  provider.hasOwnRedirectUri ? path === ownCallbackPath(provider.name) : SHARED_CALLBACK.test(path)

/** Anyone can write this URL, so the user is shown only a well-formed error code. */
async function providerError(
  { principals, clock, log }: Services,
  { site, cookies, requestId }: Browser,
  login: LoginRequest,
  query: URLSearchParams,
): Promise<Failure> {
  const error = query.get('error') ?? ''
  const reason = /^[a-z_]{1,64}$/.test(error) ? error : 'no code'
  const cause = `The identity provider did not sign you in (${reason}).`
  const fix = fixFor(reason)
  const description = safeDescription(query.get('error_description'))
  log[fix ? 'warn' : 'info'](
    { request_id: requestId, error: reason, description, fix },
    'the provider refused a login',
  )
  if (WORTH_A_NEW_LOGIN.includes(error)) return stale(login, cause)
  // Some providers answer the Back button with an error, when the login is long done.
  const held = await principals.fromAuthenticateCookie(cookies, audienceFor(login, site))
  const isEnough = held && meetsStepUp(login.stepUp, held.authentication, clock())
  if (isEnough && !login.chooseAccount) return stale(login, cause)
  return failure(
    login,
    fix ? `${cause} ${TELL_ADMINISTRATOR}` : cause,
    REFUSED_BY_PROVIDER.includes(error) ? 401 : 400,
  )
}

/** Gives nothing if this state has had its login. */
async function createSession(
  { config, providers, singleUse, browserSessions, sessionCookies, cookies, clock }: Services,
  { site, cookies: presented }: Browser,
  { login, nonce, codeVerifier }: LoginState,
  query: URLSearchParams,
): Promise<HeldSession | undefined> {
  // A provider that sees a code twice revokes the tokens that it gave for it, so a replay must stop here.
  if (await singleUse.isSpent('state', nonce)) return undefined
  if (login.programmaticId && (await singleUse.isSpent('login-url', login.programmaticId))) return undefined
  const provider = await providers.get(login.idpId)
  if (!provider) throw new ProviderRefusal('its client is no longer set up')

  const redirectUri = redirectUriOf(site, config.idpClients.get(login.idpId)?.provider)
  const attempt = { redirectUri, state: query.get('state') ?? '', nonce, codeVerifier }
  const askedAtMs = clock()
  const grant = await provider.exchange(attempt, query)
  if (!(await singleUse.spend('state', nonce))) return undefined
  const session = await browserSessions.signIn({
    idpId: login.idpId,
    grant,
    askedAtMs,
    bindings: bindingsOf(cookies, presented),
    sessionIds: [
      ...sessionCookies.sessionIds('authenticate', presented, audienceFor(login, site)),
      ...sessionCookies.sessionIds('session', presented, audienceFor(login, site)),
    ],
    sharedSessionId: login.sharedSessionId,
  })
  return { session, authentication: grant.authentication }
}
