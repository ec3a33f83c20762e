// The URLs of a browser's login. The steps themselves are in `login`.

import { isFetchedByScript, isNavigation, isXhr, runsScripts } from '../../http/client.ts'
import { failureReport } from '../../http/listener-report.ts'
import { PROVIDER_PARAM } from '../../http/own-paths.ts'
import { authorize } from '../../login/authorize.ts'
import { exchangeCode } from '../../login/exchange.ts'
import { redeemCode } from '../../login/hand-over.ts'
import { followLoginLink, LOGIN_PATH, otherAccountLink } from '../../login/link.ts'
import { restartLogin, resumeLogin } from '../../login/restart.ts'
import { SIGN_IN_PATH, startOnAdditionalSite } from '../../login/start.ts'
import { type Failure, failure, type Redirect } from '../../login/step.ts'
import { chooserPage } from '../pages/chooser.ts'
import type { Action } from '../pages/error.ts'
import { forwardPage, toProviderPage } from '../pages/forward.ts'
import type { WebRequest } from '../request.ts'
import { redirect } from '../responses.ts'
import type { WebServices } from '../services.ts'

const PROVIDER_RESPONSE_PARAMS = ['code', 'state', 'iss', 'error']
/** `error_description` goes into a URL, and only its start is logged. */
const MAX_DESCRIPTION_LENGTH = 500

export async function signIn(request: WebRequest, services: WebServices): Promise<Response> {
  const next = await authorize(services, request.browser, request.query, { isXhr: isXhr(request.headers) })
  if (next.kind === 'needs-navigation') return request.askForLogin()
  if (next.kind === 'choice') return request.page(chooserPage(next))
  if (next.kind !== 'to-provider') return respond(request, services, next)
  return next.mayHaveFragment && runsScripts(request.headers)
    ? request.page(toProviderPage(next.location), next.setCookies)
    : sendOn(request, next)
}

/** For a login that has failed right after the user picked a provider, as when that one is down. */
export function backToChooser({ pathname, searchParams }: URL): Action | undefined {
  if (pathname !== SIGN_IN_PATH || !searchParams.has(PROVIDER_PARAM)) return undefined
  const signed = new URLSearchParams([...searchParams].filter(([name]) => name !== PROVIDER_PARAM))
  return { label: 'Choose another way to sign in', href: `${pathname}?${signed}` }
}

export async function oauthCallback(request: WebRequest, services: WebServices): Promise<Response> {
  if (request.method === 'POST') return repeatAsGet(request)
  return respond(
    request,
    services,
    await exchangeCode(services, request.browser, request.query, request.path),
  )
}

export async function callback(request: WebRequest, services: WebServices): Promise<Response> {
  return respond(request, services, await redeemCode(services, request.browser, request.query))
}

export function additionalSite(request: WebRequest, services: WebServices): Response {
  return respond(request, services, startOnAdditionalSite(services, request.browser, request.query))
}

export function login(request: WebRequest, services: WebServices): Response {
  return respond(request, services, followLoginLink(services, request.browser, request.query))
}

export async function resume(request: WebRequest, services: WebServices): Promise<Response> {
  return respond(request, services, await resumeLogin(services, request.browser, request.query))
}

function respond(request: WebRequest, services: WebServices, next: Redirect | Failure): Response {
  if (next.kind === 'redirect') return sendOn(request, next)
  const { headers, browser } = request
  const isBrowser = isNavigation(headers) || isFetchedByScript(headers)
  const restarted = isBrowser ? restartLogin(services, next) : undefined
  const fields = { request_id: browser.requestId, cause: next.cause }
  services.log.info(fields, restarted ? 'a stale login starts again' : 'a login has stopped')
  const response = restarted ? sendOn(request, restarted) : explain(request, next)
  for (const cookie of next.setCookies ?? []) response.headers.append('set-cookie', cookie)
  return response
}

function sendOn(
  request: WebRequest,
  { location, setCookies, needsNewNavigation }: Omit<Redirect, 'kind'>,
): Response {
  const { headers } = request
  const needsPage = (needsNewNavigation && runsScripts(headers)) || isFetchedByScript(headers)
  return needsPage ? request.page(forwardPage(location), setCookies) : redirect(location, setCookies)
}

/** A failure offers a way to start again. */
function explain(request: WebRequest, { status, cause, login }: Failure): Response {
  if (login?.programmaticId) {
    const report = status === 403 && failureReport(login.returnTo, cause)
    if (report) return redirect(report)
    const action = status === 401 ? { label: 'Sign in', href: LOGIN_PATH } : undefined
    return request.problem(status, `${cause} Run your command again to get a new link.`, action)
  }
  const href = login?.returnTo ?? request.site.startPath
  const action = { label: status === 401 ? 'Sign in again' : 'Start again', href }
  // After a step-up that fell short, starting again would lead to the same provider and account.
  const other = status === 403 &&
    login?.site && { label: 'Use another account', href: otherAccountLink(login.site, href) }
  return request.problem(status, cause, other ? [action, other] : action)
}

/** A cross-site POST, as in Apple's `form_post`, comes without SameSite cookies. The GET after it has them. */
async function repeatAsGet(request: WebRequest): Promise<Response> {
  const sent = await request.params()
  const params = [...sent].filter(([name]) => PROVIDER_RESPONSE_PARAMS.includes(name))
  if (params.length > 0) {
    const description = sent.get('error_description')?.slice(0, MAX_DESCRIPTION_LENGTH)
    if (description) params.push(['error_description', description])
    return redirect(`${request.site.origin}${request.path}?${new URLSearchParams(params)}`, [], 303)
  }
  const cause =
    "The provider's reply is empty. Your own Envoy must pass the request body on, as docs/envoy.md shows."
  return explain(request, failure(undefined, cause))
}
