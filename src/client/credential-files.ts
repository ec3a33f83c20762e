import { mkdirSync, readFileSync, rmSync, statSync, utimesSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { errorCode } from '../common/errors.ts'
import { isRecord } from '../common/objects.ts'
import { ensurePrivateFolder, replaceFile } from '../common/private-files.ts'

export interface Credential {
  jwt: string
  /** Absent when the server is a Pomerium, which issues none. */
  refresh_token?: string | undefined
}

const LOCK_RENEW_MS = 1000
/** A lock that has not been renewed for this long belongs to a process that was killed. */
const LOCK_STALE_MS = 5000
const LOCK_POLL_MS = 50

export const defaultFolder = (): string =>
  join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'limen', 'credentials')

const isJwt = (value: unknown): value is string =>
  typeof value === 'string' && /^[\w-]+\.[\w-]+\.[\w-]+$/.test(value)

export function asCredential(value: unknown): Credential | undefined {
  if (!isRecord(value) || !isJwt(value.jwt)) return undefined
  return {
    jwt: value.jwt,
    refresh_token: typeof value.refresh_token === 'string' ? value.refresh_token : undefined,
  }
}

/** One origin's credential, in a file that only its owner can read. */
export class CredentialFile {
  readonly #folder: string
  readonly #path: string

  constructor(folder: string, origin: string) {
    this.#folder = folder
    this.#path = join(folder, `${origin.replace('://', '+').replaceAll(':', '+')}.json`)
  }

  /** A damaged file counts as none, and the next login replaces it. */
  read(): Credential | undefined {
    try {
      return asCredential(JSON.parse(readFileSync(this.#path, 'utf8')))
    } catch {
      return undefined
    }
  }

  write(credential: Credential): Credential {
    replaceFile(this.#path, `${JSON.stringify(credential)}\n`)
    return credential
  }

  remove(): void {
    rmSync(this.#path, { force: true })
  }

  /** Runs `work` while no other process does. A refresh token spent twice would end its chain. */
  async locked<T>(work: () => Promise<T>): Promise<T> {
    ensurePrivateFolder(this.#folder)
    const lock = `${this.#path}.lock`
    while (!tryLock(lock)) await sleep(LOCK_POLL_MS)
    const renewal = setInterval(() => {
      if (statSync(lock, { throwIfNoEntry: false })) utimesSync(lock, new Date(), new Date())
    }, LOCK_RENEW_MS)
    try {
      return await work()
    } finally {
      clearInterval(renewal)
      rmSync(lock, { recursive: true, force: true })
    }
  }
}

function tryLock(lock: string): boolean {
  try {
    mkdirSync(lock)
    return true
  } catch (error) {
    if (errorCode(error) !== 'EEXIST') throw error
    const renewedAtMs = statSync(lock, { throwIfNoEntry: false })?.mtimeMs ?? Date.now()
    if (Math.abs(Date.now() - renewedAtMs) > LOCK_STALE_MS) rmSync(lock, { recursive: true, force: true })
    return false
  }
}
