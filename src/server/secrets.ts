import { randomBytes } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { SetupError } from '../common/errors.ts'
import { createFileOnce, ensurePrivateFolder } from '../common/private-files.ts'
import type { Config } from '../config/config.ts'
import { secret } from '../config/schema/key-types.ts'
import type { Secrets } from '../crypto/keys.ts'

export const newSecret = (): string => randomBytes(32).toString('base64')

/** The configured secrets. One that is missing is generated once, and kept in a file of its name in `data_dir`. */
export function secretsOf(config: Config): Secrets {
  const current = (key: 'shared_secret' | 'cookie_secret') => config[key] ?? generated(config.data_dir, key)
  return {
    shared: [current('shared_secret'), ...(config.previous_shared_secrets ?? [])],
    cookie: [current('cookie_secret'), ...(config.previous_cookie_secrets ?? [])],
  }
}

function generated(folder: string, name: string): Buffer {
  const file = join(ensurePrivateFolder(folder), name)
  if (!existsSync(file)) createFileOnce(file, `${newSecret()}\n`)
  try {
    return secret.parse(readFileSync(file, 'utf8'))
  } catch {
    const fix = 'Run as its owner or restore it from a backup. Deleting it signs everyone out.'
    throw new SetupError(`${file} is unreadable or holds no secret.`, fix)
  }
}
