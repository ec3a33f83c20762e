import type { Route } from '../config/config.ts'

export interface Ranked {
  route: Route
  /** The route's position in the file. */
  rank: number
}

export const earlier = (a: Ranked | undefined, b: Ranked | undefined): Ranked | undefined =>
  a && (!b || a.rank < b.rank) ? a : b

/** One host's routes. Finds the first match in file order without trying each route in turn. */
export class PathIndex {
  readonly first: Route
  readonly #paths = new Map<string, Ranked>()
  readonly #prefixes = new Map<string, Ranked>()
  readonly #prefixLengths = new Set<number>()
  readonly #regexes: Ranked[] = []

  constructor(first: Route) {
    this.first = first
  }

  add(entry: Ranked): void {
    const { kind, text } = entry.route.match
    if (kind === 'regex') this.#regexes.push(entry)
    else {
      const known = kind === 'path' ? this.#paths : this.#prefixes
      if (!known.has(text)) known.set(text, entry)
      if (kind === 'prefix') this.#prefixLengths.add(text.length)
    }
  }

  find(path: string): Ranked | undefined {
    let best = this.#paths.get(path)
    for (const length of this.#prefixLengths) {
      if (length <= path.length) best = earlier(best, this.#prefixes.get(path.slice(0, length)))
    }
    for (const entry of this.#regexes) {
      if (best && best.rank < entry.rank) break
      const { match } = entry.route
      if (match.kind === 'regex' && match.regex.matches(path)) return entry
    }
    return best
  }
}
