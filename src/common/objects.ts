export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

export const toList = <T>(value: T | T[]): T[] => (Array.isArray(value) ? value : [value])

/**
 * As `{ ...base, ...more }`. After a spread, V8 gives each result a hidden class of its own, which is slow to make and
 * to read, and counts where there are thousands.
 */
export const merged = <A extends object, B extends object>(base: A, more: B): Omit<A, keyof B> & B =>
  Object.assign({}, base, more)

/** Gives nothing for text that is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** The members of a JSON object. Any other text has none. */
export function jsonFields(text: string): Record<string, unknown> {
  const parsed = parseJson(text)
  return isRecord(parsed) ? parsed : {}
}
