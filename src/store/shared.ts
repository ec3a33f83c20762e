import { LRUCache } from 'lru-cache'
import { type Clock, withRunningTimeout, withTimeout } from '../common/clock.ts'
import { describeError, UnavailableError } from '../common/errors.ts'
import { MIB } from '../common/memory.ts'
import type { Logger } from '../telemetry/log.ts'
import { type Backend, CONNECTION_TIMEOUT_MS, timedOut } from './backend.ts'
import { Heartbeat } from './heartbeat.ts'
import {
  afterPrefix,
  BATCH,
  type Entry,
  type NewRecord,
  newVersion,
  type Precondition,
  type Store,
  unexpired,
} from './store.ts'

/** Short enough that a request gets its 503 within one second during an outage. */
const CALL_TIMEOUT_MS = 800
/** After a failure, calls fail at once for this long rather than each waiting for its own timeout. */
const FAIL_FAST_MS = 250
/** An edit made directly in the database sends no notification. This bounds how long it goes unseen. */
const MAX_CACHE_AGE_MS = 30_000
const MAX_CACHED_RECORDS = 10_000
/** Open streams ask only whether their records are current, and may have many more than fit in the cache. */
const MAX_KNOWN_VERSIONS = 100_000
const MAX_CACHED_CHARACTERS = 16 * MIB

interface Cached {
  entry: Entry | undefined
  readAtMs: number
}

/** A cache in front of a backend, trusted only while the subscription to changes is known to work. */
export class SharedStore implements Store {
  readonly #backend: Backend
  readonly #options: { clock: Clock; log: Logger; outageGraceMs: number }
  readonly #cache = new LRUCache<string, Cached>({
    max: MAX_CACHED_RECORDS,
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: ({ entry }, key) => key.length + (entry?.value.length ?? 0),
  })
  readonly #versions = new LRUCache<string, { version: number; readAtMs: number }>({
    maxSize: MAX_KNOWN_VERSIONS,
    sizeCalculation: () => 1,
  })
  readonly #reading = new Map<string, Promise<Entry | undefined>>()
  readonly #heartbeat: Heartbeat
  #lastReadAtMs: number
  #failure: { error: UnavailableError; atMs: number } | undefined

  constructor(backend: Backend, options: { clock: Clock; log: Logger; outageGraceMs: number }) {
    this.#backend = backend
    this.#options = options
    this.#lastReadAtMs = options.clock()
    const listener = {
      forget: (key: string) => this.#forget(key),
      forgetAll: () => {
        this.#cache.clear()
        this.#versions.clear()
        this.#reading.clear()
      },
      isInUse: () => options.clock() - this.#lastReadAtMs < MAX_CACHE_AGE_MS,
    }
    this.#heartbeat = new Heartbeat(backend, listener, options)
  }

  async start(): Promise<void> {
    await this.#heartbeat.start().catch(async (error) => {
      await this.close()
      throw error
    })
  }

  async get(key: string, fresh = false): Promise<Entry | undefined> {
    const { clock, outageGraceMs } = this.#options
    const nowMs = clock()
    if (fresh) return unexpired(await this.#call(() => this.#backend.read(key)), nowMs)
    const cached = this.#cache.peek(key)
    if (cached && this.#isTrusted(cached, nowMs)) return unexpired(cached.entry, nowMs)
    try {
      return unexpired(await (this.#reading.get(key) ?? this.#readThrough(key)), nowMs)
    } catch (error) {
      const kept = this.#cache.get(key)
      if (!kept) throw error
      const knownCurrentAtMs = Math.max(kept.readAtMs, this.#heartbeat.confirmedAtMs)
      if (clock() - knownCurrentAtMs >= outageGraceMs) throw error
      return unexpired(kept.entry, nowMs)
    }
  }

  isCurrent(key: string, version: number): boolean {
    const known = this.#versions.peek(key)
    return known?.version === version && this.#isTrusted(known, this.#options.clock())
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

  extend(records: NewRecord[]): Promise<void> {
    const entries = records.map((record) => ({ ...record, version: newVersion() }))
    return this.#call(() => this.#backend.extend(entries, this.#options.clock()), CONNECTION_TIMEOUT_MS)
  }

  async *scan(prefix: string) {
    for (let from = prefix; ; ) {
      const readPage = () => this.#backend.page(from, afterPrefix(prefix), BATCH)
      const page = await this.#call(readPage, CONNECTION_TIMEOUT_MS)
      const nowMs = this.#options.clock()
      yield page.flatMap(({ key, entry }) =>
        entry && unexpired(entry, nowMs) ? { key, value: entry.value } : [],
      )
      if (page.length < BATCH) return
      from = `${page.at(-1)?.key}\x01`
    }
  }

  async sweep(): Promise<number> {
    for (let swept = 0; ; ) {
      const batch = await this.#call(() => this.#backend.sweep(this.#options.clock(), BATCH))
      swept += batch
      if (batch < BATCH) return swept
    }
  }

  whyNotReady(): string | undefined {
    return this.#heartbeat.whyNotReady()
  }

  async close(): Promise<void> {
    this.#heartbeat.stop()
    await withTimeout(CALL_TIMEOUT_MS, this.#backend.close(), () => {})
  }

  #isTrusted({ readAtMs }: { readAtMs: number }, nowMs: number): boolean {
    return nowMs - readAtMs < MAX_CACHE_AGE_MS && this.#heartbeat.isCacheCurrentAt(nowMs)
  }

  #readThrough(key: string): Promise<Entry | undefined> {
    const readAtMs = this.#options.clock()
    this.#lastReadAtMs = readAtMs
    const reading = this.#call(() => this.#backend.read(key))
      .then((entry) => {
        // A change announced during the read removes it from `#reading`, since its result may be stale.
        if (this.#reading.get(key) !== reading) return entry
        this.#cache.set(key, { entry, readAtMs })
        if (entry) this.#versions.set(key, { version: entry.version, readAtMs })
        else this.#versions.delete(key)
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
    this.#versions.delete(key)
    this.#reading.delete(key)
  }

  async #call<T>(operation: () => Promise<T>, timeoutMs = CALL_TIMEOUT_MS): Promise<T> {
    const { clock } = this.#options
    const failure = this.#failure
    const hasJustFailed = failure && clock() - failure.atMs < FAIL_FAST_MS
    if (hasJustFailed && !this.#heartbeat.isAnswering()) throw failure.error
    try {
      return await withRunningTimeout(timeoutMs, operation(), timedOut)
    } catch (cause) {
      this.#failure = { error: new UnavailableError('store', describeError(cause)), atMs: clock() }
      throw this.#failure.error
    }
  }
}
