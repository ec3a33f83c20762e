import { SECOND_MS } from '../common/clock.ts'
import { Keys, type Secrets } from '../crypto/keys.ts'
import { TokenKind, tokenPrefix } from '../crypto/token.ts'

export interface CookieSettings {
  cookie_name: string
  cookie_domain: string | undefined
  cookie_http_only: boolean
  cookie_same_site: 'lax' | 'strict' | 'none' | undefined
}

export interface Cookie {
  name: string
  value: string
  /** For a cookie that is being set. Default: `/`. */
  path?: string
}

export interface SplitCookies {
  /** Limen's own cookies. */
  ours: Cookie[]
  /** The header without them, otherwise unchanged. */
  others: string
}

const MAX_OWN_COOKIES = 200
/**
 * A session cookie under another name may be another Limen's, and then stays in the request. At most this many are
 * verified to find out; any more are removed unverified.
 */
const MAX_VERIFIED = 8
const SESSION_PURPOSES = ['session-cookie', 'authenticate-cookie'] as const

// A browser may still hold cookies from a former `cookie_name`, which no app may see either. As that name is
// unknown, these patterns recognise them by their values.
const FORMER_LOGIN = `[^;,= \\t]+_login_[0-9a-f]{6}(?==[0-9a-f]{32}\\b)`
const FORMER_SESSION = `[^;,= \\t]+(?==(?:${SESSION_PURPOSES.map(tokenPrefix).join('|')}))`

/** The names and attributes of Limen's cookies. */
export class Cookies {
  readonly session: string
  readonly loginPrefix: string
  /** Starts the names of the cookies that hold a long link during a login. */
  readonly linkPrefix: string
  readonly afterSignOut: string
  /** Remembers the provider that was last picked on the chooser. */
  readonly lastProvider: string
  readonly #sessionPrefix: string
  readonly #settings: CookieSettings
  readonly #ours: RegExp
  readonly #kinds: TokenKind<{ exp: number }>[]
  /** `cookie_domain`, in lower case and with a leading dot. */
  readonly #domain: string | undefined

  constructor({ settings, secrets }: { settings: CookieSettings; secrets: Secrets }) {
    this.#kinds = SESSION_PURPOSES.map((purpose) => new TokenKind(new Keys(secrets, purpose)))
    this.#settings = settings
    this.session = settings.cookie_name
    this.#sessionPrefix = `${this.session}_session_`
    this.loginPrefix = `${this.session}_login_`
    this.afterSignOut = `${this.session}_signed_out`
    this.lastProvider = `${this.session}_provider`
    // These have a path of their own, which browsers refuse in a `__Host-` cookie.
    this.linkPrefix = `${this.session.replace(/^__Host-/i, '__Secure-')}_link_`
    const [session, link] = [this.session, this.linkPrefix].map((text) => text.replace(/\W/g, '\\$&'))
    const name = `${session}(?:_authenticate(?:_\\w+)?|_session_[0-9a-f]{16}|_login_\\w+|_signed_out|_provider)?|${link}(?:ids|[0-9a-f]{8}_\\d+)`
    // Envoy joins repeated Cookie lines with a comma.
    this.#ours = new RegExp(
      `(?:^|[;,])[ \\t]*(${name}|${FORMER_LOGIN}|(${FORMER_SESSION}))[ \\t]*=([^;,]*)`,
      'g',
    )
    this.#domain = settings.cookie_domain?.toLowerCase().replace(/^\.?/, '.')
  }

  /** The name of the authenticate host's cookie. Each OAuth client other than the default one has its own. */
  authenticateName(idpId?: string): string {
    return `${this.session}_authenticate${idpId ? `_${idpId}` : ''}`
  }

  /** The name of the session cookie of a named provider, or of an OAuth client that shares its host with another. */
  sessionNameFor(idpId: string): string {
    return this.#sessionPrefix + idpId
  }

  isSessionName(name: string): boolean {
    return name === this.session || name.startsWith(this.#sessionPrefix)
  }

  /** Where a session cookie that is set at `host` counts: there alone, or under `cookie_domain`. */
  scopeAt(host: string): string {
    // Browsers drop a cookie whose Domain does not cover the host, and the login would loop (RFC 6265, 5.3).
    return this.#domain && `.${host}`.endsWith(this.#domain) ? this.#domain : host
  }

  /**
   * Whether a credential issued for `scope` counts at `host`. A domain scope counts only while it is still
   * `cookie_domain`. A credential without a scope counts anywhere.
   */
  isInScope(host: string, scope: string | undefined): boolean {
    return scope === undefined || scope === host || scope === this.scopeAt(host)
  }

  split(header: string | undefined): SplitCookies {
    const ours: Cookie[] = []
    if (!header) return { ours, others: '' }
    let others = ''
    let end = 0
    let verified = 0
    this.#ours.lastIndex = 0
    for (let match = this.#ours.exec(header); match; match = this.#ours.exec(header)) {
      const [, name = '', formerName, written = ''] = match
      const value = written.trim()
      const isAnotherLimens =
        formerName && ++verified <= MAX_VERIFIED && !this.#kinds.some((kind) => kind.verify(value, 0))
      if (isAnotherLimens) continue
      if (ours.length < MAX_OWN_COOKIES) ours.push({ name, value })
      others += header.slice(end, match.index)
      end = this.#ours.lastIndex
    }
    return { ours, others: (others + header.slice(end)).replace(/^[;, \t]+/, '') }
  }

  /** A `Set-Cookie` value for a page at `origin`. A lifetime of 0 removes the cookie. */
  set(origin: string, { name, value, path = '/' }: Cookie, lifetimeMs: number, nowMs: number): string {
    const secure = origin.startsWith('https:')
    const { cookie_domain, cookie_http_only, cookie_same_site } = this.#settings
    const isSession = this.isSessionName(name)
    // Limen's other cookies must come back with the redirect from the provider, which Strict would prevent.
    const sameSite = isSession || cookie_same_site === 'none' ? cookie_same_site : 'lax'
    // Browsers drop a SameSite=None cookie that is not Secure.
    const sendsSameSite = sameSite && (secure || sameSite !== 'none')
    const hasDomain = isSession && this.scopeAt(new URL(origin).hostname) === this.#domain
    const attributes = [
      `Path=${path}`,
      hasDomain && `Domain=${cookie_domain}`,
      `Expires=${new Date(lifetimeMs > 0 ? nowMs + lifetimeMs : 0).toUTCString()}`,
      `Max-Age=${Math.max(0, Math.ceil(lifetimeMs / SECOND_MS))}`,
      (cookie_http_only || !isSession) && 'HttpOnly',
      secure && 'Secure',
      sendsSameSite && `SameSite=${sameSite[0]?.toUpperCase()}${sameSite.slice(1)}`,
    ]
    return [`${name}=${value}`, ...attributes.filter(Boolean)].join('; ')
  }

  clear(origin: string, name: string, path = '/'): string {
    return this.set(origin, { name, value: '', path }, 0, 0)
  }
}
