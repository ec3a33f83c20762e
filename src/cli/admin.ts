import { SetupError } from '../common/errors.ts'
import type { Identity } from '../identity/identity.ts'
import { identityFor, openConfiguredStore } from '../server/dependencies.ts'
import { tuneEngine } from '../server/engine.ts'
import { createCommandLogger } from '../telemetry/log.ts'
import { type ConfigOption, readConfig } from './config-file.ts'

export interface AdminOptions extends ConfigOption {
  json?: boolean
  user?: string
}

/** Opens the store beside any running server. Audit lines go to standard error. */
export async function withIdentity(
  options: ConfigOption,
  work: (identity: Identity) => Promise<void>,
): Promise<void> {
  const config = readConfig(options, 'sidecar', { quiet: true })
  if (config.databroker_storage_type === 'memory') {
    throw new SetupError(
      'The memory store exists only inside the server.',
      'Set databroker_storage_type to file, postgres or redis.',
    )
  }
  tuneEngine()
  const log = createCommandLogger()
  const store = await openConfiguredStore(config, log, { isCommand: true })
  try {
    await work(identityFor(config, { store, log }))
  } finally {
    await store.close()
  }
}

export async function findFirst<T>(items: AsyncIterable<T>, isWanted: (item: T) => boolean) {
  for await (const item of items) if (isWanted(item)) return item
  return undefined
}
