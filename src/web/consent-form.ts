// What the two pages with Allow and Deny share.

import type { IdpClient } from '../config/config.ts'
import type { Keys } from '../crypto/keys.ts'
import { NO_PROVIDER } from '../http/refusal.ts'
import { meetsStepUp, type StepUp } from '../http/step-up.ts'
import type { Principal } from '../identity/principal.ts'
import type { Session } from '../identity/sessions/session.ts'
import { withAnyOf } from '../login/login-request.ts'
import { startLogin } from '../login/start.ts'
import { OAuthError } from '../oauth/error.ts'
import { MAX_RETURN_URL_LENGTH } from '../routing/redirects.ts'
import type { WebRequest } from './request.ts'
import { redirect } from './responses.ts'
import type { WebServices } from './services.ts'

const [PROOF_PARAM, VERDICT_PARAM] = ['limen_consent', 'limen_verdict']

export type Person = Principal & { session: Session }

/** The query as the page was first opened with it, which a POST from its form repeats. */
const askedQuery = ({ query }: WebRequest) =>
  new URLSearchParams([...query].filter(([name]) => name !== PROOF_PARAM && name !== VERDICT_PARAM))

export const pageUrl = (request: WebRequest): string =>
  `${request.site.origin}${request.path}?${askedQuery(request)}`

/** Who is at the browser, or else the way to a login that will do. A token can't consent, lest it breed others. */
export async function personAt(
  request: WebRequest,
  services: WebServices,
  { clients, stepUp }: { clients: readonly IdpClient[]; stepUp?: StepUp | undefined },
): Promise<Person | Response> {
  const { site, method, browser, credentials } = request
  if (credentials.token) {
    throw new OAuthError('access_denied', 'Only a person can answer this, in a browser.', 403)
  }
  if (clients.length === 0) {
    throw new OAuthError('access_denied', NO_PROVIDER, 404)
  }
  const audience = { host: site.host, usesClient: (idpId: string) => clients.some(({ id }) => id === idpId) }
  // What is allowed here opens every host, so a cookie that an app under `cookie_domain` could hold won't do.
  const principal = await (site.isDedicatedAuthenticateHost
    ? request.authenticated(audience)
    : request.principal(audience))
  const session = principal?.session
  const returnTo = pageUrl(request)
  // The login may have aged while the user read the page. The token carries its time, so the route still decides.
  const willDo = method === 'POST' || meetsStepUp(stepUp, principal?.authentication, services.clock())
  if (session && willDo) return { ...principal, session }
  if (method === 'POST') return redirect(returnTo, [], 303)
  if (returnTo.length > MAX_RETURN_URL_LENGTH) {
    throw new OAuthError(
      'invalid_request',
      `This link is past the limit of ${MAX_RETURN_URL_LENGTH} characters.`,
      414,
    )
  }
  const atSameProvider = clients.filter(({ id }) => !session || id === session.idpId)
  const started = startLogin(
    services,
    { site: site.origin, returnTo, ...withAnyOf(atSameProvider), stepUp },
    browser.cookies,
  )
  return redirect(started.location, started.setCookies)
}

/**
 * The usual CSRF token would not do: it is the same on every host, so any app can read it on its own. This proof is
 * for one session, and one request on one host.
 */
export class ConsentForm {
  readonly #request: WebRequest
  readonly #keys: Keys
  readonly #subject: string

  /** `shown` stands for whatever the page says that its URL does not fix. */
  constructor(request: WebRequest, keys: Keys, { session }: Person, shown: string) {
    this.#request = request
    this.#keys = keys
    this.#subject = JSON.stringify([session.id, pageUrl(request), shown])
  }

  /** Where each button posts to. The fields are in the URL, since Envoy may not pass a body on. */
  get actions(): Record<'allow' | 'deny', string> {
    const url = `${pageUrl(this.#request)}&${PROOF_PARAM}=${this.#keys.sign(this.#subject)}&${VERDICT_PARAM}=`
    return { allow: `${url}allow`, deny: `${url}deny` }
  }

  /** Gives nothing while the user has yet to see the page. */
  get verdict(): 'allow' | 'deny' | undefined {
    const { method, query } = this.#request
    if (method !== 'POST') return undefined
    if (!this.#keys.verify(this.#subject, query.get(PROOF_PARAM) ?? '')) {
      throw new OAuthError(
        'access_denied',
        'This answer is not from the page that you were shown, so nothing was allowed.',
        403,
      )
    }
    return query.get(VERDICT_PARAM) === 'allow' ? 'allow' : 'deny'
  }
}
