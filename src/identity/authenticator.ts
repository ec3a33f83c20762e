import { SECOND_MS } from '../common/clock.ts'
import { Keys } from '../crypto/keys.ts'
import { TokenKind } from '../crypto/token.ts'
import type { IdentityContext } from './context.ts'
import type { Cookie, Cookies } from './cookies.ts'
import type { Credentials } from './credentials.ts'
import type { Principal } from './principal.ts'
import type { ProgrammaticTokens } from './programmatic.ts'
import { type Opened, RecentCallers } from './recent-callers.ts'
import type { Refresher } from './refresher.ts'
import { machineUser, type ServiceAccounts } from './service-accounts.ts'
import { hardEnd, nextTouchAt, type Session } from './session.ts'
import type { Sessions } from './sessions.ts'

/** A browser may hold a stale cookie of the same name for a wider domain or path. */
const MAX_COOKIES_TRIED = 8

type CookieToken = TokenKind<{ sid: string; exp: number }>

interface Parts {
  cookies: Cookies
  sessions: Sessions
  refresher: Refresher
  programmatic: ProgrammaticTokens
  serviceAccounts: ServiceAccounts
}

/** Says who holds a credential. `idpId` limits that to the sessions of one OAuth client. */
export class Authenticator {
  readonly #context: IdentityContext
  readonly #parts: Parts
  readonly #sessionCookie: CookieToken
  readonly #authenticateCookie: CookieToken
  /** Apart, so that a cookie's value is never recalled as a token, nor the reverse. */
  readonly #recentTokens = new RecentCallers()
  readonly #recentCookies = new RecentCallers()

  constructor(context: IdentityContext, parts: Parts) {
    this.#context = context
    this.#parts = parts
    this.#sessionCookie = new TokenKind(new Keys(context.secrets, 'session-cookie'))
    this.#authenticateCookie = new TokenKind(new Keys(context.secrets, 'authenticate-cookie'))
  }

  /** The caller, if that is known without waiting. Otherwise `identify` must be asked. */
  recall({ token, cookies }: Credentials, idpId: string | undefined, nowMs: number): Principal | undefined {
    const credential = token ?? cookies.ours.find(({ name }) => name === this.#parts.cookies.session)?.value
    const principal =
      credential && (token ? this.#recentTokens : this.#recentCookies).recall(credential, nowMs)
    return principal && (!principal.session || this.#accepts(principal.session, idpId))
      ? principal
      : undefined
  }

  async identify({ token, cookies }: Credentials, idpId: string | undefined): Promise<Principal | undefined> {
    const { programmatic, serviceAccounts } = this.#parts
    const nowMs = this.#context.clock()
    if (!token) {
      const found = await this.#fromCookies(this.#sessionCookie, cookies.ours, idpId, nowMs)
      return found && this.#admit(found, this.#recentCookies, found.cookie, nowMs)
    }
    const opened = await programmatic.open(token, nowMs)
    if (opened) {
      return this.#accepts(opened.tracked.record, idpId)
        ? this.#admit(opened, this.#recentTokens, token, nowMs)
        : undefined
    }
    const account = await serviceAccounts.open(token, nowMs)
    if (!account) return undefined
    const machine = { user: machineUser(account.tracked.record) }
    this.#recentTokens.remember(token, machine, account.tracked, account.expiresAtMs)
    return machine
  }

  /** The session that the authenticate host remembers for this browser. */
  async remembered(cookies: Cookie[], idpId?: string): Promise<Session | undefined> {
    const nowMs = this.#context.clock()
    const found = await this.#fromCookies(this.#authenticateCookie, cookies, idpId, nowMs)
    return found && this.#use(found.tracked.record, nowMs)
  }

  /** A `Set-Cookie` value that gives the session to a route host, or else to the authenticate cookie `name`. */
  cookieFor(session: Session, origin: string, name = this.#parts.cookies.session): string {
    const { cookies } = this.#parts
    const kind = name === cookies.session ? this.#sessionCookie : this.#authenticateCookie
    const value = kind.sign({ sid: session.id, exp: Math.ceil(session.expiresAtMs / SECOND_MS) })
    const nowMs = this.#context.clock()
    return cookies.set(origin, { name, value }, session.expiresAtMs - nowMs, nowMs)
  }

  async #fromCookies(kind: CookieToken, cookies: Cookie[], idpId: string | undefined, nowMs: number) {
    const names = this.#parts.cookies
    let tried = 0
    for (const { name, value } of cookies) {
      if (kind === this.#sessionCookie ? name !== names.session : !name.startsWith(names.authenticate()))
        continue
      if (++tried > MAX_COOKIES_TRIED) break
      const claims = kind.verify(value, nowMs)
      const tracked = claims && (await this.#parts.sessions.track(claims.sid))
      if (tracked && nowMs < tracked.record.expiresAtMs && this.#accepts(tracked.record, idpId)) {
        return { cookie: value, tracked, expiresAtMs: tracked.record.expiresAtMs }
      }
    }
    return undefined
  }

  async #admit(
    { tracked, expiresAtMs }: Opened<Session>,
    recent: RecentCallers,
    credential: string,
    nowMs: number,
  ) {
    const session = await this.#use(tracked.record, nowMs)
    if (!session) return undefined
    const principal = { user: this.#parts.sessions.userOf(session), session }
    // Until anything falls due: the credential's end, the session's, a refresh or a note of its use.
    const touchAtMs = nextTouchAt(session, this.#context.settings.session_idle_timeout)
    const untilMs = Math.min(expiresAtMs, hardEnd(session), session.refreshAtMs, touchAtMs)
    if (session === tracked.record) recent.remember(credential, principal, tracked, untilMs)
    return principal
  }

  #accepts(session: Session, idpId: string | undefined): boolean {
    return idpId ? session.idpId === idpId : this.#context.providers.has(session.idpId)
  }

  #use(session: Session, nowMs: number): Session | Promise<Session | undefined> {
    const { sessions, refresher } = this.#parts
    sessions.touch(session, nowMs)
    refresher.schedule(session)
    return nowMs < session.refreshAtMs ? session : refresher.beforeUse(session)
  }
}
