import { readFileSync } from 'node:fs'
import { join } from 'node:path'

const packagesIn = (file) => JSON.parse(readFileSync(file, 'utf8')).packages

/** Whether `node_modules` holds what the lock file lists, by the record that npm leaves at the end of each install. */
export function matchesLockFile(root) {
  let installed
  try {
    installed = packagesIn(join(root, 'node_modules/.package-lock.json'))
  } catch {
    return false
  }
  const { '': _project, ...locked } = packagesIn(join(root, 'package-lock.json'))
  const isSame = (path) =>
    ['version', 'integrity'].every((key) => installed[path]?.[key] === locked[path]?.[key])
  // An optional package may be for another platform.
  const needed = Object.keys(locked).filter((path) => !locked[path].optional)
  return [...needed, ...Object.keys(installed)].every(isSame)
}
