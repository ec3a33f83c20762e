import { HOUR_MS, MINUTE_MS, SECOND_MS, toSeconds, withTimeout } from '../../common/clock.ts'
import { type KeyPurpose, Keys, randomId } from '../../crypto/keys.ts'
import { TokenKind } from '../../crypto/token.ts'
import type { IdentityDependencies } from '../dependencies.ts'
import type { VerifiedCredential } from '../principal-cache.ts'
import type { Refresher } from '../sessions/refresher.ts'
import { type Chain, type Session, tokenExpiryLimit } from '../sessions/session.ts'
import type { Sessions } from '../sessions/sessions.ts'
import { userIdOf } from '../user.ts'
import { UserChains } from './user-chains.ts'

/** For this long after a rotation, a retry with the spent token gets the same answer. */
const RETRY_GRACE_MS = 5 * SECOND_MS
/** A token this young may name a chain that this replica's cached copy of the session does not have yet. */
const JUST_ISSUED_MS = 5 * SECOND_MS

/** An MCP client's token is held by another's program, so it is kept short. */
const MAX_RESOURCE_TOKEN_MS = HOUR_MS
const MAX_RENEW_AHEAD_MS = 5 * MINUTE_MS

interface ChainClaims {
  sub: string
  sid: string
  chain: string
  generation: number
  iat: number
  exp: number
}

export interface IssuedPair {
  jwt: string
  refresh_token: string
  /** For how many seconds the `jwt` can start requests. */
  expiresIn: number
}

/** What a chain opens, and who holds it. */
export type ChainTerms = Pick<Chain, 'scope' | 'authentication' | 'client' | 'resource'>

/** Its `id` is the session's and its own, joined by a dot. */
export type ListedChain = Chain & { id: string; startedAtMs: number }

export const CHAIN_OR_SESSION_ID = /^([\w-]{1,64})(?:\.([\w-]{1,64}))?$/

type TokenKinds = Record<'access' | 'refresh', TokenKind<ChainClaims>>

/**
 * A request is cut when its token expires, and MCP's clients refresh only after a 401. So their tokens are refused
 * a little early, which lets the calls that are under way finish.
 */
const renewAtMs = ({ iat, exp }: Pick<ChainClaims, 'iat' | 'exp'>): number =>
  exp * SECOND_MS - Math.min(MAX_RENEW_AHEAD_MS, ((exp - iat) * SECOND_MS) / 12)

const auditFields = ({ client, resource }: Chain) => ({ client: client?.name, resource })

const withChain = (session: Session, id: string, chain: Chain): Session => ({
  ...session,
  chains: { ...session.chains, [id]: chain },
})

type Dependencies = Pick<IdentityDependencies, 'settings' | 'secrets' | 'store' | 'clock'>

/**
 * The tokens of scripts: a `pomerium_jwt` and a rotating refresh token. Both only name a session, and a *chain*
 * in it, which is the series of tokens that descend from one login. An OAuth client's chain works the same way,
 * with kinds of token of its own.
 */
export class ProgrammaticTokens {
  readonly #deps: Dependencies
  readonly #sessions: Sessions
  readonly #refresher: Refresher
  readonly #ofScripts: TokenKinds
  readonly #ofClients: TokenKinds
  readonly #userChains: UserChains

  constructor(deps: Dependencies, sessions: Sessions, refresher: Refresher) {
    this.#deps = deps
    this.#sessions = sessions
    this.#refresher = refresher
    const kind = (purpose: KeyPurpose) => new TokenKind<ChainClaims>(new Keys(deps.secrets, purpose))
    this.#ofScripts = { access: kind('programmatic'), refresh: kind('refresh') }
    this.#ofClients = { access: kind('oauth-access'), refresh: kind('oauth-refresh') }
    this.#userChains = new UserChains(deps.store)
  }

  /** Starts a chain, for one host or `.domain` if `scope` names one. Gives nothing if the session has just ended. */
  async issue(
    session: Session,
    terms: ChainTerms = {},
    chainId = randomId(),
  ): Promise<IssuedPair | undefined> {
    const nowMs = this.#deps.clock()
    const expiresAtMs = nowMs + this.#deps.settings.programmatic_refresh_ttl
    const keepUntilMs = expiresAtMs + this.#tokenTtlMs()
    const chain = this.#advance(session, {
      generation: 0,
      startedAtMs: nowMs,
      expiresAtMs,
      keepUntilMs,
      ...terms,
    })

    await Promise.all([
      this.#makeRoom(session, chainId, keepUntilMs),
      this.#sessions.index.add(session, keepUntilMs),
    ])
    const updated = await this.#changeChains(session.id, (chains) => ({ ...chains, [chainId]: chain }))
    if (updated) this.#sessions.audit('token_issued', updated, auditFields(chain))
    return updated && this.#pair(updated, chainId, chain)
  }

  async verify(jwt: string, nowMs: number): Promise<VerifiedCredential<Session> | undefined> {
    const claims = this.#claimsOf('access', jwt, nowMs)
    if (!claims) return undefined
    let tracked = await this.#sessions.track(claims.sid)
    const isJustIssued = nowMs - claims.iat * SECOND_MS < JUST_ISSUED_MS
    const lacksChain = tracked && !tracked.record.chains[claims.chain]
    if (lacksChain && isJustIssued) {
      tracked = await this.#sessions.track(claims.sid, true)
    }
    const chain = tracked?.record.chains[claims.chain]
    if (!tracked || !chain) return undefined
    return {
      tracked,
      expiresAtMs: claims.exp * SECOND_MS,
      scope: chain.scope,
      authentication: chain.authentication,
      resource: chain.resource ? { url: chain.resource, renewAtMs: renewAtMs(claims) } : undefined,
    }
  }

  /**
   * Gives nothing for a bad token, or for one whose chain `accepts` refuses, which stays as it is. If the provider is
   * down, it throws and the token stays good.
   */
  async rotate(
    refreshToken: string,
    accepts = (chain: Chain, _: Session) => !chain.resource,
  ): Promise<IssuedPair | undefined> {
    const { clock } = this.#deps
    const arrivedAtMs = clock()
    const claims = this.#claimsOf('refresh', refreshToken, arrivedAtMs)
    if (!claims) return undefined
    const { sid, chain: chainId, generation } = claims
    // The cache is asked first, so that replays of a dead token cost the store nothing.
    let session = (await this.#sessions.get(sid)) && (await this.#sessions.get(sid, true))
    const found = session?.chains[chainId]
    if (session && found && !accepts(found, session)) return undefined

    const isRetry = (chain: Chain) =>
      chain.generation === generation + 1 && arrivedAtMs - chain.rotatedAtMs <= RETRY_GRACE_MS
    // A write may succeed although the store reported a failure. The client then got no new tokens, and was told to
    // retry with the same one, which must not count as reuse.
    const missedItsAnswer = (chain: Chain) =>
      chain.generation === generation + 1 && chain.unansweredGeneration === chain.generation
    const isUnspent = (chain: Chain | undefined): chain is Chain =>
      !!chain && (chain.generation === generation || (missedItsAnswer(chain) && !isRetry(chain)))

    if (session && isUnspent(session.chains[chainId])) {
      if (!(await this.#refresher.confirm(session))) return undefined
      session = await this.#sessions.update(sid, (stored) => {
        const chain = stored.chains[chainId]
        if (!isUnspent(chain)) return stored
        const next = { ...chain, generation: generation + 1, unansweredGeneration: generation + 1 }
        return { ...withChain(stored, chainId, this.#advance(stored, next)), lastSeenAtMs: clock() }
      })
    }
    const chain = session?.chains[chainId]
    if (!session || !chain) return undefined
    if (isRetry(chain)) {
      // After a long wait the client may have given up, and will come again with the same token.
      if (clock() - arrivedAtMs <= RETRY_GRACE_MS) await this.#noteAnswered(sid, chainId, chain.generation)
      this.#sessions.audit('token_refreshed', session, auditFields(chain))
      return this.#pair(session, chainId, chain)
    }
    // Two parties hold this chain, and there is no telling which is the thief (RFC 9700, 4.14.2).
    await this.#endChain(sid, chainId)
    this.#sessions.audit('token_reuse', session, auditFields(chain))
    return undefined
  }

  /** Ends one chain, and leaves the rest of its session. Says whether there was one. */
  async revoke(sessionId: string, chainId: string, reason: string): Promise<boolean> {
    const session = await this.#sessions.get(sessionId, true)
    const chain = session && Object.hasOwn(session.chains, chainId) ? session.chains[chainId] : undefined
    if (!session || !chain) return false
    await this.#endChain(sessionId, chainId)
    this.#sessions.audit('token_revoked', session, { ...auditFields(chain), reason })
    return true
  }

  /** Ends the chain of either kind of token, if that OAuth client holds it. */
  async revokeByToken(token: string, clientDigest: string): Promise<void> {
    const nowMs = this.#deps.clock()
    const claims = this.#claimsOf('refresh', token, nowMs) ?? this.#claimsOf('access', token, nowMs)
    const chain = claims && (await this.#sessions.get(claims.sid, true))?.chains[claims.chain]
    if (claims && chain?.client?.id === clientDigest) await this.revoke(claims.sid, claims.chain, 'client')
  }

  /** The session's chains that still have a token that works, newest first. */
  list(session: Session): ListedChain[] {
    const { clock, settings } = this.#deps
    return Object.entries(session.chains)
      .map(([id, chain]) => ({
        ...chain,
        id: `${session.id}.${id}`,
        // Release 0.1.0 did not record it.
        startedAtMs:
          chain.startedAtMs ??
          Math.min(chain.rotatedAtMs, chain.expiresAtMs - settings.programmatic_refresh_ttl),
      }))
      .filter(({ expiresAtMs, tokenExpiresAtMs }) => Math.max(expiresAtMs, tokenExpiresAtMs) > clock())
      .sort((a, b) => b.startedAtMs - a.startedAtMs)
  }

  #claimsOf(kind: keyof TokenKinds, token: string, nowMs: number): ChainClaims | undefined {
    return this.#ofScripts[kind].verify(token, nowMs) ?? this.#ofClients[kind].verify(token, nowMs)
  }

  /** Records that the client was sent its tokens. If the store is down, they go out after a second anyway. */
  #noteAnswered(sessionId: string, chainId: string, generation: number): Promise<void> {
    const noted = this.#sessions.updateWithRetry(sessionId, (stored) => {
      const chain = stored.chains[chainId]
      return chain?.unansweredGeneration === generation
        ? withChain(stored, chainId, { ...chain, unansweredGeneration: undefined })
        : stored
    })
    return withTimeout(
      SECOND_MS,
      noted.catch(() => {}),
      () => {},
    )
  }

  #tokenTtlMs(): number {
    const { programmatic_token_ttl, cookie_expire } = this.#deps.settings
    return programmatic_token_ttl ?? cookie_expire
  }

  #advance(session: Session, chain: Omit<Chain, 'rotatedAtMs' | 'tokenExpiresAtMs'>): Chain {
    const nowMs = this.#deps.clock()
    const tokenExpiresAtMs = Math.min(
      nowMs + Math.min(this.#tokenTtlMs(), chain.resource ? MAX_RESOURCE_TOKEN_MS : Infinity),
      tokenExpiryLimit(session),
      chain.keepUntilMs,
    )
    return { ...chain, rotatedAtMs: nowMs, tokenExpiresAtMs }
  }

  #pair(session: Session, chainId: string, chain: Chain): IssuedPair {
    const { generation, rotatedAtMs, tokenExpiresAtMs, expiresAtMs } = chain
    const iat = toSeconds(rotatedAtMs)
    const claims = { sub: userIdOf(session), sid: session.id, chain: chainId, generation, iat }
    const exp = Math.max(toSeconds(tokenExpiresAtMs), iat + 1)
    const { access, refresh } = chain.client ? this.#ofClients : this.#ofScripts
    return {
      jwt: access.sign({ ...claims, exp }),
      refresh_token: refresh.sign({ ...claims, exp: Math.ceil(expiresAtMs / SECOND_MS) }),
      expiresIn: Math.max(1, (chain.resource ? toSeconds(renewAtMs({ iat, exp })) : exp) - iat),
    }
  }

  #makeRoom(session: Session, chainId: string, keepUntilMs: number): Promise<void> {
    const link = { sessionId: session.id, chainId, keepUntilMs }
    return this.#userChains.add(userIdOf(session), link, (oldest) =>
      this.#endChain(oldest.sessionId, oldest.chainId),
    )
  }

  #endChain(sessionId: string, chainId: string) {
    return this.#changeChains(sessionId, ({ [chainId]: _ended, ...others }) => others)
  }

  #changeChains(sessionId: string, change: (chains: Session['chains']) => Session['chains']) {
    const nowMs = this.#deps.clock()
    return this.#sessions.update(sessionId, (stored) => {
      const kept = Object.entries(stored.chains).filter(([, chain]) => chain.keepUntilMs > nowMs)
      return { ...stored, chains: change(Object.fromEntries(kept)) }
    })
  }
}
