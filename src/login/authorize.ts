// Step 2, on the authenticate host: hand on the session that it remembers if that is enough, or else go to a provider.

import { MINUTE_MS } from '../common/clock.ts'
import type { IdpClient } from '../config/config.ts'
import { randomId } from '../crypto/keys.ts'
import { PROVIDER_PARAM } from '../http/own-paths.ts'
import { hasJustAged, meetsStepUp } from '../http/step-up.ts'
import { ThrottledError } from '../http/throttle.ts'
import type { HeldSession } from '../identity/sessions/session.ts'
import type { Provider } from '../idp/provider.ts'
import { asLocation } from '../routing/redirects.ts'
import { bindBrowser } from './binding.ts'
import { applyChoice, type Choice, clientsFor, offerChoice, withOnly } from './choice.ts'
import { type HandOverServices, handOver } from './hand-over.ts'
import { audienceFor, mayRunLogin, redirectUriOf } from './hosts.ts'
import type { LoginServices } from './login.ts'
import { idpIdsOf, type LoginRequest, verifyLoginUrl } from './login-request.ts'
import { keepLongLink } from './long-link.ts'
import { SIGN_IN_PATH } from './start.ts'
import { MAX_STATE_LENGTH, sealShortState, sealState } from './state.ts'
import {
  type Browser,
  type Failure,
  failure,
  LINK_ALTERED,
  LINK_EXPIRED,
  LINK_SPENT,
  type Redirect,
  stale,
  WRONG_HOST,
} from './step.ts'

/** A browser sends no server the `#fragment` of a URL. JavaScript in a page adds it under this name, unsigned. */
export const FRAGMENT_PARAM = 'limen_fragment'
export const MAX_FRAGMENT_LENGTH = 2048
/** How long a user may stay at the provider. */
const STATE_LIFETIME_MS = 15 * MINUTE_MS

export interface ToProvider extends Omit<Redirect, 'kind'> {
  kind: 'to-provider'
  /** The URL to return to may have a fragment, which only JavaScript can report. */
  mayHaveFragment: boolean
}

type Services = HandOverServices & Pick<LoginServices, 'table' | 'providers' | 'principals' | 'throttles'>

/** A request by JavaScript (`isXhr`) can't show the provider's form, and ends as `needs-navigation`. */
export async function authorize(
  services: Services,
  browser: Browser,
  query: URLSearchParams,
  { isXhr = false } = {},
): Promise<Redirect | Failure | ToProvider | Choice | { kind: 'needs-navigation' }> {
  const { table, providers, clock } = services
  const { site } = browser
  const fragment = query.get(FRAGMENT_PARAM)
  const isSigned = ([name]: [string, string]) => name !== FRAGMENT_PARAM && name !== PROVIDER_PARAM
  const signedParams = new URLSearchParams([...query].filter(isSigned))

  const signed = verifyLoginUrl(services, site.origin + SIGN_IN_PATH, signedParams)
  if (!signed) return failure(undefined, LINK_ALTERED)
  const chosen = applyChoice(services, browser, signed.login, query.get(PROVIDER_PARAM))
  if (signed.isExpired) return stale(chosen.login, LINK_EXPIRED)
  if (!mayRunLogin(table, site, chosen.login)) return failure(chosen.login, WRONG_HOST)
  let login = withFragment(chosen.login, fragment)

  const held = login.chooseAccount ? undefined : await heldFor(services, browser, login)
  if (held) {
    login = withOnly(held.session.idpId, login)
    const isEnough = meetsStepUp(login.stepUp, held.authentication, clock())
    if (isEnough) return handOver(services, site, login, held, chosen.setCookies)
  }

  const [client, ...others] = clientsFor(services, login)
  const provider = client && (await providers.get(client.id))
  if (!provider) return stale(login, 'This sign-in link is for a provider that is no longer set up.')
  if (await isKnownSpent(services, login, browser.ip)) return stale(login, LINK_SPENT)
  if (isXhr) return { kind: 'needs-navigation' }
  if (others.length > 0) {
    return offerChoice(services, browser, login, `${site.origin}${SIGN_IN_PATH}?${signedParams}`)
  }

  const forcesLogin = hasJustAged(login.stepUp, held?.authentication, clock())
  const next = await providerUrl(
    services,
    { provider, client, forcesLogin },
    browser,
    withOnly(client.id, login),
  )
  const mayHaveFragment = fragment === null && !login.programmaticId
  return {
    kind: 'to-provider',
    mayHaveFragment,
    ...next,
    setCookies: [...next.setCookies, ...chosen.setCookies],
  }
}

/** The browser's latest session that would do, or else its latest, which must step up. */
async function heldFor({ principals, clock }: Services, { site, cookies }: Browser, login: LoginRequest) {
  let latest: HeldSession | undefined
  const narrowed = login.stepUp ? idpIdsOf(login).map((id) => withOnly(id, login)) : []
  for (const each of [login, ...narrowed]) {
    const held = await principals.fromAuthenticateCookie(cookies, audienceFor(each, site))
    if (held && meetsStepUp(login.stepUp, held.authentication, clock())) return held
    latest ??= held
  }
  return latest
}

async function providerUrl(
  services: Services,
  { provider, client, forcesLogin }: { provider: Provider; client: IdpClient; forcesLogin: boolean },
  browser: Browser,
  login: LoginRequest,
) {
  const { site, cookies } = browser
  const { binding, setCookies } = bindBrowser(services, site.origin, cookies)
  const [nonce, codeVerifier] = [randomId(), randomId() + randomId()]
  const expiresAtMs = services.clock() + STATE_LIFETIME_MS
  const whole = { login, binding, nonce, codeVerifier, expiresAtMs }
  let state = sealState(services.keys, whole)
  if (state.length > MAX_STATE_LENGTH) {
    const kept = keepLongLink(services, browser, login)
    state = sealShortState(services.keys, { ...whole, linkId: kept.linkId })
    setCookies.push(...kept.setCookies)
  }
  const attempt = { nonce, codeVerifier, state, redirectUri: redirectUriOf(site, client.provider) }
  return { location: await provider.authorizationUrl(attempt, { ...login, forcesLogin }), setCookies }
}

function withFragment(login: LoginRequest, fragment: string | null): LoginRequest {
  if (!fragment || fragment.length > MAX_FRAGMENT_LENGTH || login.programmaticId) return login
  return { ...login, returnTo: `${login.returnTo.replace(/#.*/, '')}#${asLocation(fragment)}` }
}

/**
 * Saves the user of a script's spent URL a futile trip to the provider. Anyone can get such a URL, so the store is
 * asked only within an allowance. Past that, `handOver` refuses the URL after the trip.
 */
async function isKnownSpent(
  { singleUse, throttles }: Services,
  { programmaticId }: LoginRequest,
  ip: string,
) {
  if (!programmaticId) return false
  // The throttle charges the allowance for each `undefined`, and so for each URL that is not known.
  const lookUp = async () => (await singleUse.isSpent('login-url', programmaticId)) || undefined
  try {
    return (await throttles.loginUrl.run(ip, lookUp)) ?? false
  } catch (error) {
    if (error instanceof ThrottledError) return false
    throw error
  }
}
