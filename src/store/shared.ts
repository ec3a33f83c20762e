import { setTimeout as sleep } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { type Clock, within } from '../common/clock.ts'
import { describeError, SetupError, UnavailableError } from '../common/errors.ts'
import type { Logger } from '../common/log.ts'
import { afterPrefix, type Entry, newVersion, type Precondition, type Store, unexpired } from './store.ts'

export interface Subscription {
  /** Once this settles, every change announced before the call has been delivered. */
  ping(): Promise<unknown>
  close(): void
}

/** A server that several replicas use. Each write announces its key to all subscribers. */
export interface Backend {
  /** Creates the schema if need be. Throws a `SetupError` for what no retry would mend. */
  subscribe(onChange: (key: string) => void, onLost: () => void): Promise<Subscription>
  read(key: string): Promise<Entry | undefined>
  write(key: string, entry: Entry, ifVersion: Precondition, nowMs: number): Promise<boolean>
  remove(key: string, ifVersion: number | undefined, nowMs: number): Promise<boolean>
  /** Records with `from <= key < before`, in key order, expired ones included. */
  page(from: string, before: string, limit: number): Promise<{ key: string; entry: Entry | undefined }[]>
  sweep(nowMs: number, limit: number): Promise<number>
  close(): Promise<void>
}

/** These keep two promises: a change is seen, and an outage answered, within one second. */
const HEARTBEAT_MS = 200
const TRUST_MS = 700
const CALL_TIMEOUT_MS = 800

/** After this long without an answer, a connection is given up for a new one. */
export const CONNECTION_TIMEOUT_MS = 3000
/** After a failure, calls fail at once for this long rather than each waiting for its own timeout. */
const FAIL_FAST_MS = 250
/** Bounds how long an edit made behind Limen's back, which announces nothing, goes unseen. */
const MAX_CACHE_AGE_MS = 30_000
const MAX_CACHED_RECORDS = 10_000
const MAX_CACHED_CHARACTERS = 16 * 1024 * 1024
const BATCH = 500

interface Cached {
  entry: Entry | undefined
  readAtMs: number
}

const timedOut = (): never => {
  throw new Error('it did not answer in time')
}

/** A cache in front of a backend, trusted only while the subscription to changes is known to be alive. */
export class SharedStore implements Store {
  readonly #backend: Backend
  readonly #options: { clock: Clock; log: Logger; outageGraceMs: number }
  readonly #cache = new LRUCache<string, Cached>({
    max: MAX_CACHED_RECORDS,
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: ({ entry }, key) => key.length + (entry?.value.length ?? 0),
  })
  readonly #reading = new Map<string, Promise<Entry | undefined>>()
  #subscription: Subscription | undefined
  #confirmedAtMs = -Infinity
  #failure: { error: UnavailableError; atMs: number } | undefined
  #closed = false

  constructor(backend: Backend, options: { clock: Clock; log: Logger; outageGraceMs: number }) {
    this.#backend = backend
    this.#options = options
  }

  /** A server that is merely out of reach is no reason not to start. */
  async start(): Promise<void> {
    await this.#heartbeat().catch(async (error) => {
      if (!(error instanceof SetupError)) return this.#report(error)
      await this.close()
      throw error
    })
    void this.#keepSubscribed()
  }

  async get(key: string, fresh = false): Promise<Entry | undefined> {
    const { clock, outageGraceMs } = this.#options
    const nowMs = clock()
    if (fresh) return unexpired(await this.#call(() => this.#backend.read(key)), nowMs)
    const cached = this.#trustedCopy(key, nowMs)
    if (cached) return unexpired(cached.entry, nowMs)
    try {
      return unexpired(await (this.#reading.get(key) ?? this.#readThrough(key)), nowMs)
    } catch (error) {
      const kept = this.#cache.get(key)
      if (!kept || clock() - Math.max(kept.readAtMs, this.#confirmedAtMs) >= outageGraceMs) throw error
      return unexpired(kept.entry, nowMs)
    }
  }

  isCurrent(key: string, version: number): boolean {
    return this.#trustedCopy(key, this.#options.clock())?.entry?.version === version
  }

  async put(key: string, value: string, expiresAtMs: number, ifVersion?: Precondition) {
    const entry = { value, expiresAtMs, version: newVersion() }
    const written = await this.#call(() => this.#backend.write(key, entry, ifVersion, this.#options.clock()))
    this.#forget(key)
    return written ? entry.version : undefined
  }

  async delete(key: string, ifVersion?: number): Promise<boolean> {
    const removed = await this.#call(() => this.#backend.remove(key, ifVersion, this.#options.clock()))
    this.#forget(key)
    return removed
  }

  async list(prefix: string) {
    const found: { key: string; value: string }[] = []
    for (let from = prefix; ; ) {
      const page = await this.#call(() => this.#backend.page(from, afterPrefix(prefix), BATCH))
      for (const { key, entry } of page) {
        if (entry && unexpired(entry, this.#options.clock())) found.push({ key, value: entry.value })
        from = `${key}\x01`
      }
      if (page.length < BATCH) return found
    }
  }

  async sweep(): Promise<number> {
    for (let swept = 0; ; ) {
      const batch = await this.#call(() => this.#backend.sweep(this.#options.clock(), BATCH))
      swept += batch
      if (batch < BATCH) return swept
    }
  }

  isReady(): boolean {
    return this.#trusted(this.#options.clock())
  }

  async close(): Promise<void> {
    this.#closed = true
    this.#unsubscribe()
    await within(CALL_TIMEOUT_MS, this.#backend.close(), () => {})
  }

  #trusted(nowMs: number): boolean {
    return this.#subscription !== undefined && nowMs - this.#confirmedAtMs < TRUST_MS
  }

  #trustedCopy(key: string, nowMs: number): Cached | undefined {
    const cached = this.#cache.peek(key)
    return cached && this.#trusted(nowMs) && nowMs - cached.readAtMs < MAX_CACHE_AGE_MS ? cached : undefined
  }

  #readThrough(key: string): Promise<Entry | undefined> {
    const readAtMs = this.#options.clock()
    const reading = this.#call(() => this.#backend.read(key))
      .then((entry) => {
        // A change announced during the read has withdrawn it, as its result may be the older one.
        if (this.#reading.get(key) === reading) this.#cache.set(key, { entry, readAtMs })
        return entry
      })
      .finally(() => {
        if (this.#reading.get(key) === reading) this.#reading.delete(key)
      })
    this.#reading.set(key, reading)
    return reading
  }

  #forget(key: string): void {
    this.#cache.delete(key)
    this.#reading.delete(key)
  }

  async #call<T>(operation: () => Promise<T>): Promise<T> {
    const { clock } = this.#options
    if (this.#failure && !this.isReady() && clock() - this.#failure.atMs < FAIL_FAST_MS)
      throw this.#failure.error
    try {
      return await within(CALL_TIMEOUT_MS, operation(), timedOut)
    } catch (cause) {
      this.#failure = { error: new UnavailableError('store', describeError(cause)), atMs: clock() }
      throw this.#failure.error
    }
  }

  async #keepSubscribed(): Promise<void> {
    for (let wasReady = this.isReady(); !this.#closed; ) {
      await sleep(HEARTBEAT_MS, undefined, { ref: false })
      if (this.#closed) return
      try {
        await this.#heartbeat()
        if (!wasReady) this.#options.log.info('the session store is reachable')
        wasReady = true
      } catch (error) {
        this.#unsubscribe()
        if (wasReady && !this.#closed) this.#report(error)
        wasReady = false
      }
    }
  }

  async #heartbeat(): Promise<void> {
    const sentAtMs = this.#options.clock()
    if (this.#subscription) await within(CONNECTION_TIMEOUT_MS, this.#subscription.ping(), timedOut)
    else await this.#subscribe()
    this.#confirmedAtMs = sentAtMs
  }

  async #subscribe(): Promise<void> {
    let subscription: Subscription | undefined
    const onLost = () => {
      if (subscription && this.#subscription === subscription) this.#unsubscribe()
    }
    subscription = await this.#backend.subscribe((key) => this.#forget(key), onLost)
    // Whatever changed while nobody was listening is unknown.
    this.#cache.clear()
    this.#reading.clear()
    this.#subscription = subscription
    if (this.#closed) this.#unsubscribe()
  }

  #unsubscribe(): void {
    const subscription = this.#subscription
    this.#subscription = undefined
    subscription?.close()
  }

  #report(error: unknown): void {
    this.#options.log.error({ error: describeError(error) }, 'the session store is out of reach; retrying')
  }
}
