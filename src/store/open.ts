import { existsSync } from 'node:fs'
import type { Clock } from '../common/clock.ts'
import type { ObserveCall } from '../telemetry/calls.ts'
import type { Logger } from '../telemetry/log.ts'
import type { Backend, BackendOptions } from './backend.ts'
import { storeFile } from './lmdb/file.ts'
import { observed } from './observed.ts'
import type { Store } from './store.ts'

/** The config's own keys. */
export interface StoreSettings {
  databroker_storage_type: 'file' | 'memory' | 'postgres' | 'redis'
  databroker_storage_connection_string: string | undefined
  data_dir: string
  certificate_authority: string | undefined
  store_outage_grace: number
}

export interface StoreUse {
  observe?: ObserveCall | undefined
  /** It is for a command, which does one thing at a time and may read all of it. */
  isCommand?: boolean
}

/** Loads only the driver that is used, since a sidecar's memory is paid once per pod. */
export async function openStore(
  settings: StoreSettings,
  clock: Clock,
  log: Logger,
  { observe, isCommand }: StoreUse = {},
): Promise<Store> {
  const { databroker_storage_type: type, data_dir } = settings
  if (type === 'memory') return observed((await import('./memory.ts')).openMemory(clock), type, observe)
  if (type === 'file') {
    return observed(
      await (await import('./lmdb/open.ts')).openLmdb(data_dir, clock, log, isCommand),
      'lmdb',
      observe,
    )
  }

  const { SharedStore } = await import('./shared.ts')
  const backend = await openBackend(settings, { warn: (message, fix) => log.warn({ fix }, message) })
  const options = { clock, log, outageGraceMs: settings.store_outage_grace }
  const store = new SharedStore(
    observed(backend, type === 'postgres' ? 'postgresql' : type, observe),
    options,
  )
  await store.start()
  return store
}

export async function openBackend(
  settings: StoreSettings,
  options: Omit<BackendOptions, 'extraAuthorities'>,
): Promise<Backend> {
  const { databroker_storage_type: type, databroker_storage_connection_string: url = '' } = settings
  const backend =
    type === 'postgres'
      ? (await import('./postgres/backend.ts')).postgresBackend
      : (await import('./redis/backend.ts')).redisBackend
  return backend(url, { ...options, extraAuthorities: settings.certificate_authority })
}

/** For a look at the file store, which must not create it. */
export async function openExistingFile(folder: string): Promise<Store | undefined> {
  if (!existsSync(storeFile(folder))) return undefined
  const { openLmdb } = await import('./lmdb/open.ts')
  return openLmdb(folder, Date.now, { info() {}, error() {} })
}
