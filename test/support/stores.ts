import { onTestFinished } from 'vitest'
import { openStore } from '../../src/store/open.ts'
import { quietLog } from './assemble.ts'

/** Opens a store for the running test. */
export async function open(settings, clock = Date.now) {
  const store = await openStore({ store_outage_grace: 0, ...settings }, clock, quietLog)
  onTestFinished(() => store.close())
  return store
}
