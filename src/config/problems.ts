import { printable } from '../common/text.ts'

/** The keys and list positions that lead to a value. */
export type Path = readonly (string | number)[]

export interface Location {
  /** A file's name, or an environment variable's. */
  source: string
  line?: number | undefined
}

export interface Problem extends Location {
  severity: 'error' | 'warning'
  key: string
  cause: string
  fix: string
}

export class ConfigError extends Error {
  override readonly name = 'ConfigError'
  readonly problems: readonly Problem[]

  constructor(problems: readonly Problem[]) {
    super(problems.map(formatProblem).join('\n'))
    this.problems = problems
  }
}

/** Enough for a warning or two on every route of the largest config allowed. */
const MAX_PROBLEMS = 50_000
const MAX_ERRORS = 1000

/** Gathers everything that is wrong, so that one run reports it all. */
export class Problems {
  readonly #found: Problem[] = []
  readonly #faulty = new Set<string>()
  readonly #locate: (path: Path) => Location
  #errors = 0

  constructor(locate: (path: Path) => Location) {
    this.#locate = locate
  }

  error(path: Path, cause: string, fix: string): void {
    this.#add('error', path, cause, fix)
    this.markUnread(path)
  }

  /** Marks a value as missing for a reason already reported, so that `hasErrorAt` can prevent follow-up errors. */
  markUnread(path: Path): void {
    for (let length = 1; length <= path.length; length++) this.#faulty.add(formatPath(path.slice(0, length)))
  }

  warn(path: Path, cause: string, fix: string): void {
    this.#add('warning', path, cause, fix)
  }

  /** Whether one of these keys already has an error, which a follow-up check would only repeat. */
  hasErrorAt(parent: Path, ...keys: string[]): boolean {
    const faulty = (key: string) => this.#faulty.has(formatPath([...parent, key]))
    return this.#faulty.size > 0 && keys.some((key) => faulty(key) || faulty(`${key}_file`))
  }

  /** The warnings, in file order. Throws them with the errors if there are any. */
  warningsOrThrow(): Problem[] {
    const problems = this.#found.toSorted((a, b) => (a.line ?? 0) - (b.line ?? 0))
    if (problems.some(({ severity }) => severity === 'error')) throw new ConfigError(problems)
    return problems
  }

  #add(severity: Problem['severity'], path: Path, cause: string, fix: string): void {
    this.#found.push({ severity, ...this.#locate(path), key: formatPath(path), cause, fix })
    if (severity === 'error') this.#errors++
    if (this.#errors < MAX_ERRORS && this.#found.length < MAX_PROBLEMS) return
    const last = { severity: 'error', ...this.#locate(path), key: '' } as const
    throw new ConfigError([
      ...this.#found,
      { ...last, cause: 'too many problems to go on', fix: 'Mend these first.' },
    ])
  }
}

const formatPath = (path: Path): string =>
  path.map((step, index) => (typeof step === 'number' ? `[${step}]` : index ? `.${step}` : step)).join('')

export const placeOf = ({ source, line }: Problem): string =>
  line === undefined ? source : `${source}:${line}`
export const causeOf = ({ key, cause }: Problem): string => (key ? `${key}: ${cause}` : cause)

export function formatProblem(problem: Problem): string {
  const summary = `${placeOf(problem)}: ${problem.severity}: ${causeOf(problem)}`
  return `${printable(summary)}\n  fix: ${printable(problem.fix)}`
}

/** The key as the operator wrote it, which may be its `_file` form. */
export const writtenKey = <K extends string>(
  { files }: { files: Partial<Record<K, string>> },
  key: K,
): string => (files[key] ? `${key}_file` : key)

/** Ends the reading of a source that can't be understood any further. */
export function unreadable(location: Location, cause: string, fix: string): never {
  throw new ConfigError([{ severity: 'error', ...location, key: '', cause, fix }])
}
