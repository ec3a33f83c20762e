import { randomUUID } from 'node:crypto'
import type { AuditEvent } from '../common/audit.ts'
import { digest, Keys } from '../crypto/keys.ts'
import { Seal } from '../crypto/seal.ts'
import type { Grant, ProviderTokens } from '../idp/provider.ts'
import { Collection, type Tracked } from '../store/collection.ts'
import type { IdentityContext } from './context.ts'
import { isAlive, keepUntil, nextRefreshAt, nextTouchAt, type Session } from './session.ts'
import { groupsAreIncomplete, requireUsableClaims, type User, userFromClaims, userIdOf } from './user.ts'

/** Leads from a name that the provider uses in its logout messages to a session. */
interface Link {
  sessionId: string
  expiresAtMs: number
}

type LinkedClaim = 'sub' | 'sid'

const linkPrefix = (claim: LinkedClaim, value: unknown): string => `${claim}/${digest(String(value))}/`

const linkIds = ({ id, claims }: Session): string[] =>
  (['sub', 'sid'] as const)
    .filter((claim) => claims[claim])
    .map((claim) => linkPrefix(claim, claims[claim]) + id)

export class Sessions {
  readonly #context: IdentityContext
  readonly #records: Collection<Session>
  readonly #links: Collection<Link>
  readonly #seal: Seal<ProviderTokens>
  readonly #beingTouched = new Set<string>()

  constructor(context: IdentityContext) {
    this.#context = context
    this.#records = new Collection(context.store, 'session', keepUntil)
    this.#links = new Collection(context.store, 'session-link', (link) => link.expiresAtMs)
    this.#seal = new Seal(new Keys(context.secrets, 'provider-tokens'))
  }

  async create(idpId: string, { tokens, claims }: Grant): Promise<Session> {
    requireUsableClaims(claims)
    const { clock, settings, log } = this.#context
    const nowMs = clock()
    const session: Session = {
      id: randomUUID(),
      idpId,
      claims,
      ...this.tokenFields(tokens),
      createdAtMs: nowMs,
      expiresAtMs: nowMs + settings.cookie_expire,
      lastSeenAtMs: nowMs,
      refreshAtMs: nextRefreshAt(tokens, nowMs),
      refreshes: 0,
      failures: 0,
      deviceIds: [],
      chains: {},
    }
    await Promise.all([this.link(session), this.#records.put(session.id, session)])
    this.audit('sign_in', session)
    if (groupsAreIncomplete(claims)) {
      const advice = 'have it send only the groups assigned to this application'
      log.warn(
        { user: userIdOf(claims) },
        `the provider left out this user's groups, so group rules refuse them; ${advice}`,
      )
    }
    return session
  }

  async get(id: string, fresh = false): Promise<Session | undefined> {
    return (await this.track(id, fresh))?.record
  }

  async track(id: string, fresh = false): Promise<Tracked<Session> | undefined> {
    const tracked = await this.#records.track(id, fresh)
    return tracked && this.#isAlive(tracked.record) ? tracked : undefined
  }

  update(id: string, change: (session: Session) => Session): Promise<Session | undefined> {
    return this.#records.update(id, change)
  }

  async list(): Promise<Session[]> {
    return (await this.#records.list()).filter((session) => this.#isAlive(session))
  }

  /** The sessions whose `sub` or `sid` claim has this value. */
  async findBy(claim: LinkedClaim, value: string): Promise<Session[]> {
    const found: Session[] = []
    for (const { sessionId } of await this.#links.list(linkPrefix(claim, value))) {
      const session = await this.#records.get(sessionId)
      if (session) found.push(session)
    }
    return found
  }

  /** Keeps the session findable for as long as its record lasts. */
  async link(session: Session, expiresAtMs = keepUntil(session)): Promise<void> {
    await Promise.all(
      linkIds(session).map((id) => this.#links.put(id, { sessionId: session.id, expiresAtMs })),
    )
  }

  /** Ends every cookie and token of the session, on every replica. */
  async end(session: Session, event: 'sign_out' | 'session_revoked', reason: string): Promise<void> {
    if (await this.#records.delete(session.id)) this.audit(event, session, { reason })
    // A link that stays behind leads nowhere, and expires.
    await Promise.allSettled(linkIds(session).map((id) => this.#links.delete(id)))
  }

  /** Notes a use for the idle timeout, in the background and far less often than once a request. */
  touch(session: Session, nowMs: number): void {
    const { id } = session
    const isDue = (each: Session) => nowMs >= nextTouchAt(each, this.#context.settings.session_idle_timeout)
    if (!isDue(session) || this.#beingTouched.has(id)) return
    this.#beingTouched.add(id)
    const done = () => this.#beingTouched.delete(id)
    this.update(id, (stored) => (isDue(stored) ? { ...stored, lastSeenAtMs: nowMs } : stored)).then(
      done,
      done,
    )
  }

  userOf(session: Session): User {
    return userFromClaims(session.claims, this.#context.settings.idp_allow_unverified_email)
  }

  /** Nothing if the secret that sealed them is no longer configured. */
  tokensOf({ sealedTokens }: Pick<Session, 'sealedTokens'>): ProviderTokens | undefined {
    return this.#seal.open(sealedTokens)
  }

  tokenFields(tokens: ProviderTokens) {
    return {
      sealedTokens: this.#seal.close(tokens),
      tokensExpireAtMs: tokens.expiresAtMs,
      hasRefreshToken: !!tokens.refreshToken,
    }
  }

  audit(event: AuditEvent, session: Session, fields: Record<string, string> = {}): void {
    const { id: user, email } = this.userOf(session)
    this.#context.audit(event, { user, email, session: session.id, ...fields })
  }

  #isAlive(session: Session): boolean {
    return isAlive(session, this.#context.settings.session_idle_timeout, this.#context.clock())
  }
}
