import type { IdpClient } from '../config/config.ts'
import { isNavigation } from '../http/client.ts'
import { isReading, NOT_SET_UP, needsLogin, programRefusal, type Refusal } from '../http/refusal.ts'
import { type Reply, ROBOTS_REPLY, withCookies } from '../http/reply.ts'
import { stepUpChallenge } from '../http/step-up.ts'
import { hasSessionInQuery } from '../identity/credentials.ts'
import type { Principal } from '../identity/principal.ts'
import { loginLink, pageToReturnTo } from '../login/link.ts'
import { routeLogin, type StartServices, startLogin } from '../login/start.ts'
import { asLocation, MAX_RETURN_URL_LENGTH } from '../routing/redirects.ts'
import type { Check, HttpRequest } from './check.ts'
import { deviceLink } from './device-link.ts'

export interface RefusalServices extends StartServices {
  /** Draws the page for a refusal. `returnTo` is where a user who switches account comes back to. */
  refusalPage(refusal: Refusal, principal?: Principal, returnTo?: string): Promise<Reply>
}

type Details = Pick<Refusal, 'loginUrl' | 'hasUnsentForm' | 'isForMachines' | 'challenge'> & {
  message?: string | undefined
}

const MESSAGES: Record<number, string> = {
  400: 'The host or path of this address is malformed or ambiguous. Check the link that brought you here.',
  403: 'You are not allowed to open this page. If you should be, send the request ID to your administrator.',
  404: 'There is no app at this address. Check it for typing errors.',
  431: 'Your identity is too large to pass to this app. Ask your administrator to set jwt_groups_filter.',
  450: 'This page does not accept your device. Ask your administrator to approve it, or use another.',
  495: 'This page needs a valid client certificate. Install one, then restart your browser.',
  500: NOT_SET_UP,
  503: 'Access could not be checked just now. Try again in a moment.',
}

const TOO_LONG = `This address is too long to return to after signing in; the limit is ${MAX_RETURN_URL_LENGTH} characters. Sign in first, then open it again.`
const NEEDS_DEVICE = 'This needs a verified device. Sign in with your device in a browser first.'
const NEEDS_ACCOUNT_TOKEN = `This is for machines. Send a service account's token as "Authorization: Pomerium TOKEN".`
const BAD_ACCOUNT_TOKEN =
  "The token was refused: it is altered, expired, revoked or for another host. Send a service account's current token."
const NEEDS_WORKLOAD_TOKEN =
  'This is for machines. Send a token of a trusted issuer as "Authorization: Bearer".'
const NEEDS_EITHER_TOKEN = `${NEEDS_WORKLOAD_TOKEN} Or send a service account's as "Authorization: Pomerium TOKEN".`
const NEEDS_TUNNEL_TOKEN = 'This tunnel needs a valid token. Open it with "limen tcp".'
const NEEDS_STEP_UP = 'This needs a more recent or a stronger login. Sign in again, then try again.'

const redirect = (location: string, setCookies: string[] = []): Reply => ({
  status: 302,
  headers: withCookies(
    [
      ['location', location],
      ['cache-control', 'no-store'],
    ],
    setCookies,
  ),
  body: '',
})

const readableBy = (origin: string, reply: Reply): Reply => ({
  ...reply,
  headers: [
    ...reply.headers,
    ['access-control-allow-origin', origin],
    ['access-control-allow-credentials', 'true'],
    ['access-control-expose-headers', 'www-authenticate, x-request-id'],
    ['vary', 'origin'],
  ],
})

/** The replies to a request that may not pass: a page or a redirect for a browser, a status for a program. */
export class Refusals {
  readonly #services: RefusalServices

  constructor(services: RefusalServices) {
    this.#services = services
  }

  /** With `check`, the page says who is signed in and offers another account. */
  async refuse(
    request: HttpRequest,
    status: number,
    { check, message = MESSAGES[status] ?? '', ...offer }: { check?: Check } & Details = {},
  ): Promise<Reply> {
    if (request.path === '/robots.txt' && status < 500) return ROBOTS_REPLY
    const refusal = { status, message, requestId: request.requestId, ...offer }
    return (
      programRefusal(request.headers, refusal) ??
      this.#services.refusalPage(refusal, check?.principal, check && urlOf(check))
    )
  }

  login(check: Check, admitsPeople: boolean): Reply | Promise<Reply> {
    const { request, route } = check
    if (offersNoLogin(route, admitsPeople)) {
      return this.#offerLogin(check, route.clients, { ...adviceToMachine(check), isForMachines: true })
    }
    if (route.clients.length === 0) {
      return this.#offerLogin(check, [], { message: needsLogin(request.method) })
    }
    return this.#sendToLogin(check, route.clients, {
      message: route.tunnel ? NEEDS_TUNNEL_TOKEN : needsLogin(request.method),
    })
  }

  /** The user goes back to the provider that they are signed in at. A program gets RFC 9470's challenge. */
  stepUp(check: Check): Reply | Promise<Reply> {
    const { request, route, principal } = check
    const clients = route.clients.filter(({ provider }) => provider.name === principal?.user.provider)
    const message = isReading(request.method) ? NEEDS_STEP_UP : `Nothing was sent. ${NEEDS_STEP_UP}`
    const details = { message, challenge: stepUpChallenge(route.stepUp ?? {}) }
    return principal?.session
      ? this.#sendToLogin(check, clients, details)
      : this.#offerLogin(check, clients, details)
  }

  /** `details` are for a client that can't be redirected. */
  #sendToLogin(check: Check, clients: readonly IdpClient[], details: Details): Reply | Promise<Reply> {
    const { route, site, credentials } = check
    if (!canFollowRedirect(check)) return this.#offerLogin(check, clients, details)
    const returnTo = urlOf(check)
    if (returnTo.length > MAX_RETURN_URL_LENGTH) {
      return this.#offerLogin(check, clients, { message: TOO_LONG }, 414)
    }

    const login = routeLogin(this.#services, site, route, { returnTo, clients })
    const { location, setCookies } = startLogin(this.#services, login, credentials.cookies.ours)
    return redirect(location, setCookies)
  }

  /** The reply says nothing of the user, so the pages of other routes may read it. */
  async #offerLogin(
    check: Check,
    clients: readonly IdpClient[],
    details: Details,
    status = 401,
  ): Promise<Reply> {
    const { table } = this.#services
    const { request, route, site } = check
    const { method, headers } = request
    const loginUrl = loginLink(table, site, { clients, route }, { method, headers, url: urlOf(check) })
    const reply = await this.refuse(request, status, {
      ...details,
      loginUrl,
      hasUnsentForm: !isReading(method),
    })
    const origin = headers.get('origin')
    const isRoutesOrigin = origin && table.originOf(URL.parse(origin)?.host ?? '') === origin
    return route.cors_allow_preflight && isRoutesOrigin ? readableBy(origin, reply) : reply
  }

  device(check: Check, type: string): Reply | Promise<Reply> {
    const { request, site, principal } = check
    if (!principal?.session) return this.#offerLogin(check, check.route.clients, { message: NEEDS_DEVICE })
    if (canFollowRedirect(check)) return redirect(deviceLink(check, type, urlOf(check)))
    const page = pageToReturnTo(this.#services.table, site, { ...request, url: urlOf(check) })
    const loginUrl = deviceLink(check, type, page ?? site.origin + site.startPath)
    const hasUnsentForm = !isReading(request.method)
    const message = hasUnsentForm ? `Nothing was sent. ${NEEDS_DEVICE}` : NEEDS_DEVICE
    return this.refuse(request, 401, { message, loginUrl, hasUnsentForm })
  }
}

/** Whether a stranger is asked for a machine's token, and is sent to no provider. */
export const offersNoLogin = ({ clients, issuers }: Check['route'], admitsPeople: boolean): boolean =>
  !admitsPeople || (clients.length === 0 && issuers.length > 0)

function adviceToMachine({ route: { issuers, policy }, credentials }: Check): Details {
  const takesWorkloads = issuers.length > 0 && (policy.namesWorkloads || !policy.namesAccounts)
  if (takesWorkloads && !policy.namesAccounts) return { message: NEEDS_WORKLOAD_TOKEN, challenge: 'Bearer' }
  if (credentials.token !== undefined) return { message: BAD_ACCOUNT_TOKEN }
  return takesWorkloads
    ? { message: NEEDS_EITHER_TOKEN, challenge: 'Bearer' }
    : { message: NEEDS_ACCOUNT_TOKEN }
}

const urlOf = ({ site, request }: Check): string => site.origin + asLocation(request.target)

/** A login ends with a GET, so no other request could come back from it. */
function canFollowRedirect({ request, credentials }: Check): boolean {
  const sentToken = credentials.token !== undefined || hasSessionInQuery(request.target)
  const isCrawler = request.path === '/robots.txt'
  return request.method === 'GET' && !sentToken && !isCrawler && isNavigation(request.headers)
}
