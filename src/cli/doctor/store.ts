// Writes one record and removes it again. A store that Limen has never used is left without its files or tables.

import { accessSync, constants, existsSync } from 'node:fs'
import { dirname } from 'node:path'
import { MINUTE_MS, withTimeout } from '../../common/clock.ts'
import type { Config } from '../../config/config.ts'
import { randomId } from '../../crypto/keys.ts'
import { type Backend, CONNECTION_TIMEOUT_MS, timedOut } from '../../store/backend.ts'
import { PROBE_TIMEOUT_MS, SilentSubscription } from '../../store/heartbeat.ts'
import { openBackend, openExistingFile } from '../../store/open.ts'
import { attempt, type Finding, ok, type Verdict, warning } from './finding.ts'

export function examineStore(config: Config): Promise<Finding> {
  const type = config.databroker_storage_type
  if (type === 'memory') {
    const fix = 'Unless this is a trial, remove databroker_storage_type.'
    return Promise.resolve({
      check: 'store',
      ...warning('it is in memory, so a restart signs everyone out', fix),
    })
  }
  if (type === 'file') {
    return attempt('store', 'Make data_dir a writable folder on a local disk.', () =>
      tryFile(config.data_dir),
    )
  }
  return attempt(
    'store',
    'Check databroker_storage_connection_string, and that the server runs and takes writes.',
    async () => {
      let caution: Verdict | undefined
      const warn = (detail: string, fix: string) => {
        caution = warning(detail, fix)
      }
      const backend = await openBackend(config, { isTrial: true, warn })
      try {
        const verdict = await withTimeout(5 * CONNECTION_TIMEOUT_MS, tryServer(backend, type), timedOut)
        return caution ?? verdict
      } finally {
        await withTimeout(CONNECTION_TIMEOUT_MS, backend.close(), () => {})
      }
    },
  )
}

async function tryFile(folder: string): Promise<Verdict> {
  const store = await openExistingFile(folder)
  if (!store) {
    let existing = folder
    while (!existsSync(existing)) existing = dirname(existing)
    // The final slash makes this fail for a file.
    accessSync(`${existing}/`, constants.W_OK | constants.X_OK)
    return ok(`Limen will create it in ${folder}`)
  }
  try {
    const key = `probe/${randomId()}`
    await store.put(key, '', Date.now() + MINUTE_MS)
    await store.delete(key)
    return ok(`a write to ${folder} worked`)
  } finally {
    await store.close()
  }
}

async function tryServer(backend: Backend, name: string): Promise<Verdict> {
  const key = `probe/${randomId()}`
  let hear = () => {}
  const heard = new Promise<void>((resolve) => {
    hear = resolve
  })
  const subscription = await backend.subscribe(
    (changed) => changed === key && hear(),
    () => {},
  )
  try {
    await (subscription.isUnprepared ? backend.announce(key) : backend.tryWrite(key))
    await withTimeout(PROBE_TIMEOUT_MS, heard, () => {
      throw new SilentSubscription()
    })
    return ok(
      subscription.isUnprepared
        ? `Limen may create its tables in ${name}, and a notification arrived`
        : `a write to ${name} worked, and its notification arrived`,
    )
  } finally {
    subscription.close()
  }
}
