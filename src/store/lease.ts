import { setTimeout as sleep } from 'node:timers/promises'
import type { Clock } from '../common/clock.ts'
import type { Store } from './store.ts'

/** How long a killed holder blocks the others. A live one renews it, however slow its work. */
const LEASE_MS = 4000
const RENEW_MS = 1000

/** Runs `work` unless another process holds the lease `name`, in which case it gives nothing. */
export async function withLease<T>(store: Store, clock: Clock, name: string, work: () => Promise<T>) {
  const key = `lease/${name}`
  let version = await store.put(key, '', clock() + LEASE_MS, null)
  if (version === undefined) return undefined

  const done = new AbortController()
  const renew = async () => {
    while (await sleep(RENEW_MS, true, { signal: done.signal, ref: false }).catch(() => false)) {
      // The second attempt takes back a lease that ran out while the store was away.
      const attempt = (expected: number | null) =>
        store.put(key, '', clock() + LEASE_MS, expected).catch(() => undefined)
      version = (await attempt(version ?? null)) ?? (await attempt(null)) ?? version
    }
  }
  const renewing = renew()
  try {
    return await work()
  } finally {
    done.abort()
    await renewing
    await store.delete(key, version).catch(() => {})
  }
}
