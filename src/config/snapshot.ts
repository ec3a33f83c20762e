import { statSync } from 'node:fs'
import { type ReadFile, readFromDisk } from './files.ts'

/** Follows symlinks, so that a swapped ConfigMap shows as a new file. */
export function fingerprint(path: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path)
    return `${ino} ${size} ${mtimeMs} ${ctimeMs}`
  } catch {
    return 'missing'
  }
}

/** The files that one load of the config read, or tried to. */
export class Snapshot {
  /** Lets a worker load the very same config, whatever is on disk by then. */
  readonly contents = new Map<string, Uint8Array>()
  readonly fingerprints = new Map<string, string>()

  readonly readFile: ReadFile = (path) => {
    const known = this.contents.get(path)
    if (known) return known
    this.fingerprints.set(path, fingerprint(path))
    const bytes = readFromDisk(path)
    this.contents.set(path, bytes)
    return bytes
  }
}

export const readFromSnapshot =
  (contents: Snapshot['contents']): ReadFile =>
  (path) => {
    const bytes = contents.get(path)
    if (!bytes) throw new Error('it does not exist')
    return bytes
  }
