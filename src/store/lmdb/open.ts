import { chmodSync, statSync } from 'node:fs'
import * as lmdb from 'lmdb'
import type { Clock } from '../../common/clock.ts'
import { describeError, SetupError } from '../../common/errors.ts'
import type { Logger } from '../../telemetry/log.ts'
import { FORMAT_VERSION, ProcessIdTaken, requireKnownFormat, type Store } from '../store.ts'
import { guardExit } from './exit-guard.ts'
import { storeFile } from './file.ts'
import { LmdbStore, type Root } from './store.ts'

const READ_ONLY = 0x20000

export async function openLmdb(
  folder: string,
  clock: Clock,
  log: Pick<Logger, 'info' | 'error'>,
  isCommand = false,
): Promise<Store> {
  const path = storeFile(folder)
  const root = openFile(path)
  try {
    if (!canRead(root)) throw new ProcessIdTaken()
    if (root.get('format') === undefined) root.putSync('format', String(FORMAT_VERSION))
    requireKnownFormat(root.get('format'))
  } catch (error) {
    await root.close()
    throw error
  }
  guardExit()
  return new LmdbStore(root, { clock, log, reopen: isCommand ? () => openFile(path) : undefined })
}

function openFile(path: string): Root {
  const options = {
    path,
    noSubdir: true,
    encoding: 'string',
    permissionsMode: 0o600,
    // A write's promise then means that it is on disk.
    overlappingSync: false,
    // An automatic batch has a promise that nobody awaits. On a full disk, its rejection would end the process.
    eventTurnBatching: false,
  } as const
  try {
    const root: Root = lmdb.open(options)
    // Kubernetes' fsGroup opens a volume's files to a group, so that another user id can take them over.
    for (const file of [path, `${path}-lock`]) {
      const { uid, mode } = statSync(file)
      if (uid === process.getuid?.() && mode & 0o007) chmodSync(file, mode & 0o770)
    }
    return root
  } catch (error) {
    const fix = 'Make data_dir a writable folder on a local disk; if the file is damaged, restore a backup.'
    throw new SetupError(`Cannot open ${path}: ${describeError(error)}`, fix)
  }
}

/**
 * LMDB knows its readers by process id, and refuses a second one with the same id, as from another container. The
 * library would retry for ten seconds and then fail obscurely, so this asks the layer below it once.
 */
function canRead(root: Root): boolean {
  type Transaction = new (environment: unknown, flags: number) => { abort(): void }
  const { Txn } = (lmdb as unknown as { nativeAddon: { Txn: Transaction } }).nativeAddon
  try {
    new Txn((root as unknown as { env: unknown }).env, READ_ONLY).abort()
    return true
  } catch (error) {
    if (describeError(error).includes('temporarily unavailable')) return false
    throw error
  }
}
