import { decodePath, tidyPath } from '../common/url-path.ts'
import type { Route } from '../config/config.ts'

export interface Ranked {
  route: Route
  /** The route's position in the file. */
  rank: number
}

export const earlier = (a: Ranked | undefined, b: Ranked | undefined): Ranked | undefined =>
  a && (!b || a.rank < b.rank) ? a : b

/** Finds the first `path` or `prefix` in file order without trying each in turn. */
class TextIndex {
  readonly #paths = new Map<string, Ranked>()
  readonly #prefixes = new Map<string, Ranked>()
  readonly #prefixLengths = new Set<number>()

  add(text: string, entry: Ranked): void {
    const isPrefix = entry.route.match.kind === 'prefix'
    const known = isPrefix ? this.#prefixes : this.#paths
    if (!known.has(text)) known.set(text, entry)
    if (isPrefix) this.#prefixLengths.add(text.length)
  }

  find(path: string): Ranked | undefined {
    let best = this.#paths.get(path)
    for (const length of this.#prefixLengths) {
      if (length <= path.length) best = earlier(best, this.#prefixes.get(path.slice(0, length)))
    }
    return best
  }
}

/** One host's routes. */
export class PathIndex {
  readonly routes: Route[] = []
  readonly #spellings = new TextIndex()
  /** Only for a host with a route whose text changes by being decoded or tidied. */
  #decoded: TextIndex | undefined
  readonly #regexes: Ranked[] = []

  add(entry: Ranked): void {
    const { match } = entry.route
    this.routes.push(entry.route)
    if (match.kind === 'regex') {
      this.#regexes.push(entry)
      return
    }
    for (const spelling of match.spellings) this.#spellings.add(spelling, entry)
    const tidied = tidyPath(match.text)
    if (match.spellings.includes(tidied)) return
    this.#decoded ??= new TextIndex()
    this.#decoded.add(tidied, entry)
  }

  /** The first match, as Envoy finds it. */
  find(path: string): Ranked | undefined {
    const byText = this.#spellings.find(path)
    for (const entry of this.#regexes) {
      if (byText && byText.rank < entry.rank) break
      if (matchesRegex(entry, path)) return entry
    }
    return byText
  }

  /** The routes that match once both the path and their own text are decoded, as an app sees them. */
  findDecoded(path: string): Ranked[] {
    const decoded = decodePath(path)
    if (decoded === path && !this.#decoded) return []
    // In an expression, `.` would stop at a decoded line break.
    const oneLine = decoded.replaceAll('\n', '%0A')
    const byRegex = oneLine === path ? [] : this.#regexes.filter((entry) => matchesRegex(entry, oneLine))
    const byText = this.#decoded?.find(decoded)
    return byText ? [byText, ...byRegex] : byRegex
  }
}

const matchesRegex = ({ route: { match } }: Ranked, path: string): boolean =>
  match.kind === 'regex' && match.regex.matches(path)
