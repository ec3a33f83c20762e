import { MINUTE_MS } from '../../common/clock.ts'
import { UnavailableError } from '../../common/errors.ts'
import { type Grant, isSameUser, ProviderRefusal } from '../../idp/provider.ts'
import { Collection } from '../../store/collection.ts'
import type { IdentityDependencies } from '../dependencies.ts'
import { ExpectedClaims } from './expected-claims.ts'
import type { ProviderLogouts } from './provider-logouts.ts'
import type { Session } from './session.ts'
import type { Sessions } from './sessions.ts'

/** Longer than a login may stay at the provider. A login that starts later carries the session's cookie. */
const REMEMBER_MS = 30 * MINUTE_MS
const MAX_ATTEMPTS = 20

/** Leads from a browser's login cookie to the session that its latest login gave it. */
interface Pointer {
  sessionId: string
  expiresAtMs: number
}

export interface CompletedLogin {
  idpId: string
  grant: Grant
  /** When the provider was asked for the grant. */
  askedAtMs: number
  /** The digests of the browser's login cookies, oldest first. All its tabs send the first. */
  bindings: readonly string[]
  /** The sessions that the browser's other cookies name. */
  sessionIds: readonly string[]
  /** The session of the host that sent the browser here, by `depends_on`. It is shared only with its own user. */
  sharedSessionId: string | undefined
}

type Dependencies = Pick<IdentityDependencies, 'settings' | 'store' | 'clock' | 'log'>

/** Gives a browser one session for each OAuth client, so that signing out in one tab signs out all of them. */
export class BrowserSessions {
  readonly #deps: Dependencies
  readonly #sessions: Sessions
  readonly #logouts: ProviderLogouts
  readonly #expectedClaims: ExpectedClaims
  readonly #pointers: Collection<Pointer>

  constructor(deps: Dependencies, sessions: Sessions, logouts: ProviderLogouts) {
    this.#deps = deps
    this.#sessions = sessions
    this.#logouts = logouts
    this.#expectedClaims = new ExpectedClaims(deps)
    this.#pointers = new Collection(deps.store, 'browser', (pointer) => pointer.expiresAtMs)
  }

  /** The same user keeps the browser's session, with the new tokens. Another user's login ends it. */
  async signIn(login: CompletedLogin): Promise<Session> {
    const { idpId, grant, askedAtMs } = login
    const session = await this.#renewOrCreate(login)
    if (await this.#logouts.cameAfter(askedAtMs, idpId, grant.claims)) {
      await this.#sessions.end(session, 'sign_out', 'back-channel logout')
      throw new ProviderRefusal('you have signed out at the identity provider meanwhile')
    }
    this.#sessions.audit('sign_in', session)
    const user = this.#sessions.userOf(session)
    for (const claim of user.unresolvedClaims) {
      const { error, fix } = grant.failedLookups?.find((failure) => failure.claim === claim) ?? {}
      const outcome = `the provider left out this user's ${claim}, so rules on that refuse them`
      this.#deps.log.warn({ user: user.id, error, fix }, outcome)
    }
    // A warning is not worth a login.
    await this.#expectedClaims.noteLogin(idpId, user).catch(() => {})
    return session
  }

  async #renewOrCreate({
    idpId,
    grant,
    bindings,
    sessionIds,
    sharedSessionId,
  }: CompletedLogin): Promise<Session> {
    const sessions = this.#sessions
    const keys = bindings.map((binding) => `${idpId}/${binding}`)
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const pointers = await Promise.all(keys.map((key) => this.#pointers.get(key, true)))
      const held = await this.#liveSessions(idpId, [
        ...pointers.map((pointer) => pointer?.sessionId),
        ...sessionIds,
      ])
      const shared = await this.#liveSessions(idpId, [sharedSessionId])
      const own = [...held, ...shared].find(({ claims }) => isSameUser(claims, grant.claims))
      const session = await (own ? sessions.renew(own, grant) : sessions.create(idpId, grant))
      if (!session) continue

      if (await this.#movePointers(keys, pointers[0]?.sessionId, session.id)) {
        for (const other of held.filter(({ id }) => id !== session.id)) {
          await sessions.end(other, 'sign_out', 'another login in the same browser')
        }
        return session
      }
      if (!own) await sessions.remove(session)
    }
    throw new UnavailableError('store', 'too many logins of one browser want the same record')
  }

  /** The sessions that a browser can still use. One that only scripts' tokens keep alive does not count. */
  async #liveSessions(idpId: string, ids: (string | undefined)[]): Promise<Session[]> {
    const found = await Promise.all([...new Set(ids)].map((id) => id && this.#sessions.get(id, true)))
    const nowMs = this.#deps.clock()
    return found.flatMap((session) =>
      session && session.idpId === idpId && nowMs < session.expiresAtMs ? [session] : [],
    )
  }

  /** Fails if another tab has moved the first pointer since it was read. */
  async #movePointers([first = '', ...others]: string[], seen: string | undefined, sessionId: string) {
    const pointer = { sessionId, expiresAtMs: this.#deps.clock() + REMEMBER_MS }
    const stored = await this.#pointers.upsert(first, (current) =>
      current && current.sessionId !== seen ? current : pointer,
    )
    if (stored.sessionId !== sessionId) return false
    await Promise.all(others.map((key) => this.#pointers.put(key, pointer)))
    return true
  }
}
