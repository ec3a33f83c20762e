import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Clock, withRunningTimeout } from '../common/clock.ts'
import { describeError, errorFields, SetupError } from '../common/errors.ts'
import type { Logger } from '../telemetry/log.ts'
import {
  type Backend,
  CONNECTION_TIMEOUT_MS,
  isRefusal,
  StoreFault,
  type Subscription,
  timedOut,
} from './backend.ts'
import { CANNOT_SERVE } from './store.ts'

/** These two are chosen so that a change is seen, and an outage noticed, within one second. */
const INTERVAL_MS = 200
const TRUST_MS = 700
/** Every replica hears every probe, so one with nothing cached sends only the probes that write. */
const WRITE_INTERVAL_MS = 2000
/** A server that has refused is likely to do so again. */
const REFUSED_PAUSE_MS = 1000
export const PROBE_TIMEOUT_MS = 1000
const RESTORE_IT = 'Check that it is running, and that this machine can reach it. Limen recovers by itself.'

export class SilentSubscription extends StoreFault {
  constructor() {
    super(
      'the session store does not deliver its notifications, so every request reads it and Limen is not ready',
      "Connect to it directly. A pooler in transaction mode, such as PgBouncer's, drops them; session mode works.",
    )
  }
}

/** The cache that the heartbeat invalidates. */
export interface Listener {
  forget(key: string): void
  forgetAll(): void
  /** Whether it may hold anything that is young enough to use. */
  isInUse(): boolean
}

const stalled = (): never => {
  throw new StoreFault(
    'a write did not finish in time',
    'Look for locks, a slow disk, or a standby that it waits for.',
  )
}

function headlineOf(error: unknown): string {
  if (error instanceof SilentSubscription) return error.message
  return isRefusal(error) ? CANNOT_SERVE : 'the session store is out of reach; retrying'
}

/**
 * Keeps a subscription to a backend's changes, and proves that it works. A connection that answers proves
 * nothing, since a pooler may accept a subscription and deliver nothing. So the heartbeat announces a probe
 * as any write is announced, and waits to hear it. Announcements arrive in order.
 *
 * Some probes write as well, to tell whether Limen is ready. The others don't wait for them: a store that is full or
 * slow to commit still announces every change, so the cache stays in use.
 */
export class Heartbeat {
  /** Every change that was announced before this time has been heard. */
  confirmedAtMs = -Infinity
  readonly #backend: Backend
  readonly #listener: Listener
  readonly #clock: Clock
  readonly #log: Logger
  readonly #probes = new Map<string, (key: string) => void>()
  #subscription: Subscription | undefined
  /** The latest beat has taken too long, not counting pauses of this process. */
  #isLate = false
  #nextWriteAtMs = -Infinity
  #faults: { subscription?: unknown; write?: unknown } = {}
  /** The fault that the log last named, so that it is named once. */
  #reported: string | undefined
  #stopped = false

  constructor(backend: Backend, listener: Listener, { clock, log }: { clock: Clock; log: Logger }) {
    this.#backend = backend
    this.#listener = listener
    this.#clock = clock
    this.#log = log
  }

  /** Throws only for faults that no retry would fix. Limen still starts if the server is merely unreachable. */
  async start(): Promise<void> {
    await this.#beat().catch((error) => {
      if (error instanceof SetupError) throw error
      this.#fail(error)
    })
    void this.#keepBeating()
  }

  stop(): void {
    this.#stopped = true
    this.#unsubscribe()
  }

  /** The server answers, and delivered the latest probe. */
  isAnswering(): boolean {
    return this.#subscription !== undefined && !this.#isLate
  }

  whyNotReady(): string | undefined {
    const fault = this.#faults.subscription ?? this.#faults.write
    if (fault instanceof SilentSubscription) return fault.message
    if (fault) return `${headlineOf(fault)}: ${describeError(fault)}`
    return this.isAnswering() ? undefined : 'the session store does not answer'
  }

  /** Whether what was cached is known to be current. */
  isCacheCurrentAt(nowMs: number): boolean {
    return this.#subscription !== undefined && nowMs - this.confirmedAtMs < TRUST_MS
  }

  async #keepBeating(): Promise<void> {
    for (;;) {
      await sleep(isRefusal(this.#faults.subscription) ? REFUSED_PAUSE_MS : INTERVAL_MS, undefined, {
        ref: false,
      })
      if (this.#stopped) return
      const beat = this.#beat().catch((error) => this.#fail(error))
      this.#isLate = await withRunningTimeout(
        TRUST_MS - INTERVAL_MS,
        beat.then(() => false),
        () => true,
      )
      await beat
    }
  }

  async #beat(): Promise<void> {
    const sentAtMs = this.#clock()
    if (!this.#subscription) await this.#subscribe()
    else if (this.#listener.isInUse()) await this.#probe('announce')
    else await withRunningTimeout(CONNECTION_TIMEOUT_MS, this.#subscription.ping(), timedOut)
    if (sentAtMs >= this.#nextWriteAtMs) void this.#tryWrite()
    this.#faults.subscription = undefined
    this.#report()
  }

  async #subscribe(): Promise<void> {
    let subscription: Subscription | undefined
    const onChange = (key: string) => (this.#probes.get(key) ?? this.#listener.forget)(key)
    let isLost = false
    const onLost = () => {
      isLost = true
      if (subscription && this.#subscription === subscription) this.#unsubscribe()
    }
    subscription = await this.#backend.subscribe(onChange, onLost)
    try {
      await this.#probe('announce')
      // Until a write has worked on this server too, Limen is not ready.
      await this.#tryWrite()
      if (isLost) throw this.#faults.write ?? new Error('its connection was closed')
    } catch (error) {
      subscription.close()
      throw error
    }
    // Whatever changed while nobody was listening is unknown.
    this.#listener.forgetAll()
    this.#subscription = subscription
    if (this.#stopped) this.#unsubscribe()
  }

  async #tryWrite(): Promise<void> {
    this.#nextWriteAtMs = Infinity
    this.#faults.write = await this.#probe('tryWrite').catch((error) => error)
    this.#nextWriteAtMs = this.#clock() + WRITE_INTERVAL_MS
    if (this.#faults.write instanceof SilentSubscription) this.#unsubscribe()
  }

  async #probe(way: 'announce' | 'tryWrite'): Promise<void> {
    const [key, sentAtMs] = [`probe/${randomUUID()}`, this.#clock()]
    const heard = new Promise((resolve) => this.#probes.set(key, resolve))
    try {
      await withRunningTimeout(
        CONNECTION_TIMEOUT_MS,
        this.#backend[way](key),
        way === 'announce' ? timedOut : stalled,
      )
      await withRunningTimeout(PROBE_TIMEOUT_MS, heard, () => {
        throw new SilentSubscription()
      })
      this.confirmedAtMs = Math.max(this.confirmedAtMs, sentAtMs)
    } finally {
      this.#probes.delete(key)
    }
  }

  #unsubscribe(): void {
    const subscription = this.#subscription
    this.#subscription = undefined
    subscription?.close()
  }

  #fail(error: unknown): void {
    this.#unsubscribe()
    this.#faults.subscription = error
    this.#report()
  }

  #report(): void {
    const fault = this.#faults.subscription ?? this.#faults.write
    const { fix = RESTORE_IT } = errorFields(fault)
    const kind = fault ? `${headlineOf(fault)} ${fix}` : undefined
    if (kind === this.#reported || this.#stopped) return
    this.#reported = kind
    if (!fault) this.#log.info('the session store is reachable')
    else if (fault instanceof SilentSubscription) this.#log.error({ fix }, fault.message)
    else this.#log.error({ error: describeError(fault), fix }, headlineOf(fault))
  }
}
