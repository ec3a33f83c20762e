import type { RequestHeaders } from '../http/client.ts'

/** The name is in lower case. Envoy puts the text in one of two fields. */
export interface HeaderLine {
  key: string
  value?: string | undefined
  rawValue?: string | undefined
}

/** A check reads only a few of its headers, so searching for those is cheaper than indexing them all. */
export class HeaderLines implements RequestHeaders {
  readonly lines: readonly HeaderLine[]
  readonly #decode: ((value: string) => string) | undefined

  /** `decode` is applied only to the values that are read. */
  constructor(lines: readonly HeaderLine[], decode?: (value: string) => string) {
    this.lines = lines
    this.#decode = decode
  }

  get(name: string): string | undefined {
    let joined: string | undefined
    for (const { key, value, rawValue } of this.lines) {
      if (key !== name) continue
      const sent = rawValue ?? value ?? ''
      const text = this.#decode?.(sent) ?? sent
      joined = joined === undefined ? text : joined + (name === 'cookie' ? '; ' : ',') + text
    }
    return joined
  }
}
