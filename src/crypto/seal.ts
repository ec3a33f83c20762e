import { createCipheriv, createDecipheriv, type KeyObject, randomBytes } from 'node:crypto'
import type { Keys } from './keys.ts'

const CIPHER = 'aes-256-gcm'
const IV_BYTES = 12
const TAG_BYTES = 16

/** Encrypts and authenticates one kind of value, as base64url text. */
export class Seal<Value> {
  readonly #keys: Keys

  constructor(keys: Keys) {
    this.#keys = keys
  }

  close(value: Value): string {
    const iv = randomBytes(IV_BYTES)
    const cipher = createCipheriv(CIPHER, this.#keys.current, iv)
    const parts = [iv, cipher.update(JSON.stringify(value)), cipher.final(), cipher.getAuthTag()]
    return Buffer.concat(parts).toString('base64url')
  }

  open(sealed: string): Value | undefined {
    const bytes = Buffer.from(sealed, 'base64url')
    // Node's decoder skips stray characters, so an altered text could still give the same bytes.
    if (bytes.length <= IV_BYTES + TAG_BYTES || bytes.toString('base64url') !== sealed) return undefined
    for (const key of this.#keys.accepted) {
      const json = decrypt(key, bytes)
      if (json) return JSON.parse(json)
    }
    return undefined
  }
}

function decrypt(key: KeyObject, bytes: Buffer): string | undefined {
  const decipher = createDecipheriv(CIPHER, key, bytes.subarray(0, IV_BYTES), { authTagLength: TAG_BYTES })
  decipher.setAuthTag(bytes.subarray(-TAG_BYTES))
  try {
    return Buffer.concat([decipher.update(bytes.subarray(IV_BYTES, -TAG_BYTES)), decipher.final()]).toString()
  } catch {
    return undefined
  }
}
