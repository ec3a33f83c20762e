import { SECOND_MS } from '../common/clock.ts'
import { Keys } from '../crypto/keys.ts'
import { TokenKind } from '../crypto/token.ts'
import type { ProviderTokens } from '../idp/provider.ts'
import type { IdentityContext } from './context.ts'
import type { Cookie, Cookies } from './cookies.ts'
import type { Credentials } from './credentials.ts'
import type { ProgrammaticTokens } from './programmatic.ts'
import type { Refresher } from './refresher.ts'
import type { ServiceAccounts } from './service-accounts.ts'
import type { Session } from './session.ts'
import type { Sessions } from './sessions.ts'
import type { User } from './user.ts'

export interface Principal {
  /** The same object for as long as nothing about the caller changes, so it can key a cache. */
  user: User
  /** Absent for service accounts and for the provider's own bearer tokens. */
  session?: Session
  /** What a bearer of the provider's token presented. */
  tokens?: Partial<ProviderTokens>
}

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

  constructor(context: IdentityContext, parts: Parts) {
    this.#context = context
    this.#parts = parts
    this.#sessionCookie = new TokenKind(new Keys(context.secrets, 'session-cookie'))
    this.#authenticateCookie = new TokenKind(new Keys(context.secrets, 'authenticate-cookie'))
  }

  async identify({ token, cookies }: Credentials, idpId: string | undefined): Promise<Principal | undefined> {
    const { programmatic, serviceAccounts, sessions } = this.#parts
    const nowMs = this.#context.clock()
    const found = token
      ? await programmatic.sessionOf(token, nowMs)
      : await this.#fromCookies(this.#sessionCookie, cookies.ours, idpId, nowMs)
    if (!found) {
      const machine = token && (await serviceAccounts.userOf(token, nowMs))
      return machine ? { user: machine } : undefined
    }
    const session = this.#accepts(found, idpId) ? await this.#use(found, nowMs) : undefined
    return session && { user: sessions.userOf(session), session }
  }

  /** The session that the authenticate host remembers for this browser. */
  async remembered(cookies: Cookie[], idpId?: string): Promise<Session | undefined> {
    const nowMs = this.#context.clock()
    const session = await this.#fromCookies(this.#authenticateCookie, cookies, idpId, nowMs)
    return session && this.#use(session, nowMs)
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
      const session = claims && (await this.#parts.sessions.get(claims.sid))
      if (session && nowMs < session.expiresAtMs && this.#accepts(session, idpId)) return session
    }
    return undefined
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
