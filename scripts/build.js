import { execFileSync } from 'node:child_process'
import { chmodSync, rmSync } from 'node:fs'
import { ROOT, tool } from './lib/paths.js'

// A file that has left src must not stay behind in the package.
rmSync(`${ROOT}/dist`, { recursive: true, force: true })
execFileSync(tool('tsc'), { cwd: ROOT, stdio: 'inherit' })
chmodSync(`${ROOT}/dist/cli/main.js`, 0o755)
