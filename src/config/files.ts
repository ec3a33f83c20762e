import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs'
import { errorCode } from '../common/errors.ts'
import { MIB } from '../common/memory.ts'

const MAX_FILE_BYTES = 8 * MIB
const CHUNK_BYTES = 64 * 1024

/** Gives a file's bytes, or throws an error whose message says why not. */
export type ReadFile = (path: string) => Uint8Array

const REASONS: Record<string, string> = {
  ENOENT: 'it does not exist',
  ENOTDIR: 'it does not exist',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
}

/** Reads in chunks, since a pipe or a device has no size to check first. */
export const readFromDisk: ReadFile = (path) => {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, constants.O_RDONLY)
    const chunks: Buffer[] = []
    for (let total = 0; total <= MAX_FILE_BYTES; ) {
      const chunk = Buffer.alloc(Math.min(CHUNK_BYTES, fstatSync(descriptor).size || CHUNK_BYTES))
      const length = readSync(descriptor, chunk)
      if (length === 0) return Buffer.concat(chunks)
      chunks.push(chunk.subarray(0, length))
      total += length
    }
  } catch (error) {
    const code = errorCode(error) ?? 'an unknown error'
    throw new Error(REASONS[code] ?? `reading failed with ${code}`)
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
  throw new Error('it is larger than the limit of 8 MiB')
}

/** UTF-8 or UTF-16, with line ends made LF. Bytes that are neither become U+FFFD. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes
  const littleEndian = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
  const bigEndian = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0)
  const encoding = littleEndian ? 'utf-16le' : bigEndian ? 'utf-16be' : 'utf-8'
  return new TextDecoder(encoding)
    .decode(bytes)
    .replace(/^\uFEFF+/, '')
    .replace(/\r+\n?/g, '\n')
}
