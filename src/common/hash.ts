import { hash } from 'node:crypto'

/** The first `length` hex digits of the text's SHA-256. Such ids are stored, so a caller's length must not change. */
export const shortHash = (text: string | Buffer, length: number): string =>
  hash('sha256', text).slice(0, length)

/** PKCE's S256. */
export const codeChallengeOf = (verifier: string): string => hash('sha256', verifier, 'base64url')
