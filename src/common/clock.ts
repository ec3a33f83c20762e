/** Milliseconds since the Unix epoch. */
export type Clock = () => number

export const SECOND_MS = 1000
export const MINUTE_MS = 60 * SECOND_MS
export const HOUR_MS = 60 * MINUTE_MS
export const DAY_MS = 24 * HOUR_MS

export const toSeconds = (ms: number): number => Math.floor(ms / SECOND_MS)

/** Settles as `work` does, or as `onTimeout` does once the time is up. The work itself goes on. */
export async function withTimeout<T>(ms: number, work: Promise<T>, onTimeout: () => T): Promise<T> {
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<void>((resolve) => {
    // If the event loop was blocked, setImmediate lets a reply that has already arrived beat the timeout.
    timer = setTimeout(() => setImmediate(resolve), ms)
  })
  try {
    return await Promise.race([work, timeout.then(onTimeout)])
  } finally {
    clearTimeout(timer)
  }
}

const SLICE_MS = 200
/** A timer that is later than this was held up by a pause, and not by a busy event loop. */
const MAX_LATENESS_MS = 200
const PENDING = Symbol()

/**
 * As `withTimeout`, but a pause of this process, such as a frozen machine or a CPU quota, counts as one slice at most.
 * The request may not have left before the pause, so the silence says nothing of the server.
 */
export async function withRunningTimeout<T>(ms: number, work: Promise<T>, onTimeout: () => T): Promise<T> {
  for (let leftMs = ms; leftMs > 0; ) {
    const [sliceMs, startMs] = [Math.min(leftMs, SLICE_MS), performance.now()]
    const result = await withTimeout<T | typeof PENDING>(sliceMs, work, () => PENDING)
    if (result !== PENDING) return result
    const tookMs = Math.max(performance.now() - startMs, sliceMs)
    leftMs -= tookMs > sliceMs + MAX_LATENESS_MS ? sliceMs : tookMs
  }
  return onTimeout()
}
