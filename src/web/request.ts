import { type ClientInfo, headersOf, isNavigation, type RequestHeaders } from '../http/client.ts'
import { needsLogin, programRefusal, type Refusal } from '../http/refusal.ts'
import { type Credentials, readCredentials } from '../identity/credentials.ts'
import type { Principal } from '../identity/principal.ts'
import type { Audience } from '../identity/principals.ts'
import type { Session } from '../identity/sessions/session.ts'
import { anyClientAt, clientsAt } from '../login/hosts.ts'
import { loginLink, namedClient } from '../login/link.ts'
import { withAnyOf } from '../login/login-request.ts'
import { startLogin } from '../login/start.ts'
import type { Browser } from '../login/step.ts'
import { MAX_RETURN_URL_LENGTH, ownTarget } from '../routing/redirects.ts'
import type { Site } from '../routing/site.ts'
import { type Action, errorPage } from './pages/error.ts'
import type { Page } from './pages/layout.ts'
import { pageReply, problem, redirect, toResponse } from './responses.ts'
import type { WebServices } from './services.ts'

/** One request to an endpoint, on a host that Limen knows. */
export class WebRequest {
  readonly method: string
  readonly site: Site
  readonly path: string
  readonly query: URLSearchParams
  readonly headers: RequestHeaders
  readonly credentials: Credentials
  /** The request as the steps of `login` take it. */
  readonly browser: Browser
  readonly #services: WebServices
  readonly #raw: Request
  readonly #url: URL

  constructor(services: WebServices, raw: Request, { ip, requestId }: ClientInfo, site: Site) {
    this.#services = services
    this.#raw = raw
    this.#url = new URL(raw.url)
    this.method = raw.method
    this.site = site
    this.path = this.#url.pathname
    this.query = this.#url.searchParams
    this.headers = headersOf(raw)
    this.credentials = readCredentials(this.headers, services.cookies)
    this.browser = { site, cookies: this.credentials.cookies.ours, ip, requestId }
  }

  /** Who is calling. By default only those sessions count that this host's own routes would accept. */
  async principal(accepted: Audience = this.#ownAudience()): Promise<Principal | undefined> {
    const { principals, table } = this.#services
    const meant = this.credentials.token ? undefined : await this.#meantClient(accepted)
    const audience = meant
      ? { host: accepted.host, usesClient: (idpId: string) => idpId === meant }
      : accepted
    const principal = await principals.identify(this.credentials, audience)
    const talksToProvider = table.authenticateOriginFor(this.site.origin) === this.site.origin
    if (principal || this.credentials.token || !talksToProvider) return principal
    return this.authenticated(audience)
  }

  /** Who the authenticate host's own cookie names. */
  async authenticated(audience: Audience): Promise<Principal | undefined> {
    const { principals, sessions } = this.#services
    const held = await principals.fromAuthenticateCookie(this.browser.cookies, audience)
    return held && { user: sessions.userOf(held.session), ...held }
  }

  /** A browser may hold a session with each provider. */
  sessions(audience: Audience = this.#ownAudience()): Promise<Session[]> {
    return this.#services.principals.sessionsIn(this.browser.cookies, audience)
  }

  /** The query's parameters, and the body's if there is one. Limen's own pages use only the query. */
  async params(): Promise<URLSearchParams> {
    const body = new URLSearchParams(this.isForm ? await this.text() : '')
    return new URLSearchParams([...this.query, ...body])
  }

  get isForm(): boolean {
    return /^application\/x-www-form-urlencoded/i.test(this.headers.get('content-type') ?? '')
  }

  /** The body. It can be read once. */
  text(): Promise<string> {
    return this.#raw.text()
  }

  csrfToken(session: Session | undefined): string {
    return csrfToken(this.#services, session)
  }

  hasCsrfToken(session: Session | undefined, params: URLSearchParams): boolean {
    const token = this.headers.get('x-csrf-token') ?? params.get('csrf_token') ?? ''
    return this.#services.keys.csrf.verify(session?.id ?? '', token)
  }

  /** The request's `pomerium_redirect_uri`, if it stays on Limen's own hosts or goes to `alsoAllowed`'s. */
  returnTarget(params: URLSearchParams, alsoAllowed?: string): string | undefined {
    const { table } = this.#services
    return ownTarget(params.get('pomerium_redirect_uri'), { table, base: this.site.origin, alsoAllowed })
  }

  page(content: Page, setCookies: string[] = [], status = 200): Response {
    return toResponse(pageReply(content, status, this.#services.config.branding), setCookies)
  }

  problem(status: number, message: string, action?: Action | Action[]): Response {
    const { branding } = this.#services.config
    return problem(this.#raw, { ...this.browser, branding }, { status, message, action })
  }

  /** Sends a browser to sign in and back here. A program gets 401, as does any request but a GET. */
  askForLogin(): Response {
    const { config, table } = this.#services
    const { method, headers, site, browser } = this
    const named = namedClient(config, site, this.query)
    const clients = named ? [named] : clientsAt(config, site)
    const url = site.origin + this.#url.pathname + this.#url.search
    const followsRedirects = method === 'GET' && !this.credentials.token && isNavigation(headers)
    if (clients.length > 0 && followsRedirects && url.length <= MAX_RETURN_URL_LENGTH) {
      const login = { site: site.origin, returnTo: url, ...withAnyOf(clients) }
      const started = startLogin(this.#services, login, browser.cookies)
      return redirect(started.location, started.setCookies)
    }
    const loginUrl = loginLink(table, site, { clients }, { method, url, headers })
    return this.unauthenticated({ message: needsLogin(method), loginUrl })
  }

  unauthenticated(details: Pick<Refusal, 'message' | 'loginUrl' | 'challenge'>): Response {
    const refusal = { ...details, status: 401, requestId: this.browser.requestId }
    const { branding } = this.#services.config
    return toResponse(
      programRefusal(this.headers, refusal) ??
        pageReply(errorPage(refusal), 401, branding, refusal.challenge),
    )
  }

  /** Which of its sessions a browser means: the one that a form was drawn for, or that a link names. */
  async #meantClient(audience: Audience): Promise<string | undefined> {
    const isForm = this.headers.get('x-csrf-token') !== undefined || this.query.has('csrf_token')
    const held = isForm ? await this.sessions(audience) : []
    const named = namedClient(this.#services.config, this.site, this.query)
    return held.find((session) => this.hasCsrfToken(session, this.query))?.idpId ?? named?.id
  }

  #ownAudience(): Audience {
    return this.site.isDedicatedAuthenticateHost ? anyClientAt(this.#services.config, this.site) : this.site
  }
}

export const csrfToken = ({ keys }: Pick<WebServices, 'keys'>, session: Session | undefined): string =>
  keys.csrf.sign(session?.id ?? '')
