// The URLs of signing out. The steps themselves are in `login`.

import { preferredFormat } from '../../http/accept.ts'
import type { Session } from '../../identity/sessions/session.ts'
import { ProviderRefusal } from '../../idp/provider.ts'
import { anyClientAt } from '../../login/hosts.ts'
import { backChannelLogout, frontChannelLogout, omitsIssuer } from '../../login/provider-logout.ts'
import { afterProviderLogout, continueSignOut, endSessions, finishSignOut } from '../../login/sign-out.ts'
import { SIGN_OUT_PATH } from '../../login/sign-out-ticket.ts'
import { NO_CSRF_TOKEN } from '../pages/error.ts'
import { confirmSignOutPage, signedOutPage } from '../pages/sign-out.ts'
import type { WebRequest } from '../request.ts'
import { redirect } from '../responses.ts'
import type { WebServices } from '../services.ts'

const SIGN_OUT_ACTION = { label: 'Sign out', href: SIGN_OUT_PATH }

/** Pomerium serves three requests at this one path. */
export function signOut(request: WebRequest, services: WebServices): Promise<Response> {
  const { query } = request
  if (query.has('iss') || query.has('sid')) return fromProviderFrame(request, services)
  if (query.has('pomerium_signature')) return fromAppHost(request, services)
  return fromUser(request, services)
}

export function signedOut(request: WebRequest, services: WebServices): Response {
  const next = afterProviderLogout(services, request.browser)
  return next ? redirect(next.location, next.setCookies) : request.page(signedOutPage())
}

export async function logoutFromProvider(request: WebRequest, services: WebServices): Promise<Response> {
  try {
    const token = (await request.params()).get('logout_token')
    if (!token) {
      throw new ProviderRefusal(
        'it is missing; your own Envoy must pass the request body on, as docs/envoy.md shows',
      )
    }
    await backChannelLogout(services, token)
    return new Response('')
  } catch (error) {
    if (!(error instanceof ProviderRefusal)) throw error
    const description = `The logout_token was refused: ${error.message}.`
    services.log.info(
      { request_id: request.browser.requestId, error: description },
      'a back-channel logout was refused',
    )
    return Response.json({ error: 'invalid_request', error_description: description }, { status: 400 })
  }
}

async function fromUser(request: WebRequest, services: WebServices): Promise<Response> {
  const { config } = services
  const { browser, headers } = request
  const isByToken = !!request.credentials.token
  const params = await request.params()
  const audience = anyClientAt(config, request.site)
  const principal = await request.principal(audience)
  const session = principal?.session
  if (isByToken && !principal) return request.askForLogin()
  if (principal && !session) {
    return request.problem(403, 'A service account ends with "limen service-accounts revoke".')
  }

  const target = request.returnTarget(params, config.signout_redirect_url)
  // Another site can make a browser send this request, but can't add a token or pass for the same origin.
  const isIntended =
    isByToken || headers.get('sec-fetch-site') === 'same-origin' || request.hasCsrfToken(session, params)
  if (!isIntended) {
    if (request.method === 'GET') return confirm(request, services, session, target)
    return request.problem(403, NO_CSRF_TOKEN, SIGN_OUT_ACTION)
  }

  const switchesAccount = params.has('switch_account')
  // A user who signs out expects to be nobody here afterwards, with whichever provider.
  const others = isByToken || switchesAccount ? [] : await request.sessions(audience)
  const ended = [session ?? [], others.filter(({ id }) => id !== session?.id)].flat()
  await endSessions(services, browser, ended)
  if (isByToken && preferredFormat(headers.get('accept')) === 'json') {
    return Response.json({ signed_out: true })
  }
  const next = continueSignOut(services, browser, { ended, target, switchesAccount, isByToken })
  return redirect(next.location, next.setCookies)
}

async function fromAppHost(request: WebRequest, services: WebServices): Promise<Response> {
  const next = await finishSignOut(services, request.browser, request.query)
  switch (next.kind) {
    case 'redirect':
      return redirect(next.location, next.setCookies)
    case 'confirm':
      return confirm(request, services, next.session, next.target)
    case 'bad-link':
      return request.problem(400, 'This sign-out link has expired or has been altered.', SIGN_OUT_ACTION)
  }
}

async function fromProviderFrame(request: WebRequest, services: WebServices): Promise<Response> {
  const [issuer, sid] = [request.query.get('iss') || undefined, request.query.get('sid')]
  const mayOmitIssuer = [...services.config.idpClients.values()].some(omitsIssuer)
  if (!sid || !(issuer || mayOmitIssuer)) {
    return request.problem(400, 'A front-channel logout needs both iss and sid.')
  }
  await frontChannelLogout(services, { issuer, sid, ip: request.browser.ip })
  return request.page({ ...signedOutPage(), frameable: true })
}

function confirm(
  request: WebRequest,
  { sessions }: WebServices,
  session: Session | undefined,
  target: string | undefined,
) {
  const user = session && sessions.userOf(session)
  return request.page(confirmSignOutPage({ user, target, csrfToken: request.csrfToken(session) }))
}
