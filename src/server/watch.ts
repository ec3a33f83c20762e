import { fingerprint, type Snapshot } from '../config/snapshot.ts'

const POLL_MS = 200

/**
 * Calls `onChange` once a file of the latest snapshot has changed and then stayed the same for one more poll, so that
 * a half-written file is not read. It polls because file events miss changes on mounted volumes.
 */
export function watchFiles(latest: () => Snapshot, onChange: () => void): () => void {
  let seen = ''
  const timer = setInterval(() => {
    const { fingerprints } = latest()
    const now = [...fingerprints.keys()].map(fingerprint).join()
    if (now === seen && now !== [...fingerprints.values()].join()) onChange()
    seen = now
  }, POLL_MS).unref()
  return () => clearInterval(timer)
}
