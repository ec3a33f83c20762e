import { LRUCache } from 'lru-cache'
import pLimit from 'p-limit'
import { type Clock, SECOND_MS } from './clock.ts'
import { detached } from './text.ts'

/** A caller may fail for this long at its full rate, all at once. */
const BURST_MS = 4 * SECOND_MS
const MAX_RUNNING = 32
const MAX_WAITING = 1000
const MAX_CALLERS = 10_000

export class ThrottledError extends Error {
  override readonly name = 'ThrottledError'

  constructor() {
    super('Too many failed attempts came from this address. Wait a few seconds, then try again.')
  }
}

/**
 * Bounds the costly work, such as a call to the provider, that a caller can cause without a credential.
 * Only failures use up a caller's allowance, so honest traffic from one address is not slowed.
 */
export class Throttle {
  /** Per caller, the time at which its allowance is whole again. */
  readonly #rested = new LRUCache<string, number>({ max: MAX_CALLERS })
  readonly #queue = pLimit(MAX_RUNNING)
  readonly #clock: Clock
  readonly #msPerFailure: number

  constructor(clock: Clock, failuresPerSecond = 5) {
    this.#clock = clock
    this.#msPerFailure = SECOND_MS / failuresPerSecond
  }

  /** `attempt` fails by throwing or by giving `undefined`. */
  async run<T>(caller: string, attempt: () => Promise<T>): Promise<T> {
    if (this.#queue.pendingCount >= MAX_WAITING || this.#exhausted(caller)) throw new ThrottledError()
    return this.#queue(async () => {
      if (this.#exhausted(caller)) throw new ThrottledError()
      let result: T | undefined
      try {
        result = await attempt()
        return result
      } finally {
        if (result === undefined) this.#charge(caller)
      }
    })
  }

  #exhausted(caller: string): boolean {
    const debtMs = (this.#rested.get(caller) ?? 0) - this.#clock()
    return debtMs >= BURST_MS
  }

  #charge(caller: string): void {
    const from = Math.max(this.#rested.get(caller) ?? 0, this.#clock())
    this.#rested.set(detached(caller), from + this.#msPerFailure)
  }
}
