export interface Authority {
  /** Lower case, with no final dot. */
  host: string
  port: number | undefined
}

const AUTHORITY = /^([a-z0-9_-]+(?:\.[a-z0-9_-]+)*|\[[0-9a-f:.]+\])\.?(?::([1-9]\d{0,4}))?$/i
const MAX_AUTHORITY_LENGTH = 261

/** Refuses what Envoy lets through but no host name holds, such as `@` and `,`. */
export function parseAuthority(text: string): Authority | undefined {
  const match = text.length <= MAX_AUTHORITY_LENGTH ? AUTHORITY.exec(text) : null
  if (!match?.[1]) return undefined
  return { host: match[1].toLowerCase(), port: match[2] ? Number(match[2]) : undefined }
}
