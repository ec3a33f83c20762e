import { dirname, resolve } from 'node:path'
import type { z } from 'zod/v3'
import { describeError } from '../common/errors.ts'
import { merged } from '../common/objects.ts'
import { nearest, suggestion } from '../common/spelling.ts'
import { decodeText, type ReadFile } from './files.ts'
import type { Path, Problems } from './problems.ts'
import type { Fields, Section, Unsupported, Values } from './schema/field.ts'
import { text } from './schema/types.ts'
import { type Environment, withVariables } from './schema/variables.ts'

interface ReaderOptions {
  readFile: ReadFile
  configFile: string
  /** Fills in `${NAME}`. Without it, values are taken as they are. */
  environment?: Environment
  /** False for commands that run where the secrets and certificates are not, such as in CI. */
  needsFiles: boolean
}

/** Turns raw values into typed ones. A bad value is reported and read as absent, so reading goes on. */
export class Reader {
  readonly problems: Problems
  readonly #readFile: ReadFile
  readonly #configFolder: string
  readonly #needsFiles: boolean
  readonly #environment: Environment | undefined
  /** Thousands of routes may repeat a value, and then share it. A bad one is not kept, so each place is reported. */
  readonly #parsed = new Map<z.ZodType, Map<string, unknown>>()

  constructor(problems: Problems, options: ReaderOptions) {
    this.#environment = options.environment
    this.problems = problems
    this.#readFile = options.readFile
    this.#configFolder = dirname(resolve(options.configFile))
    this.#needsFiles = options.needsFiles
  }

  value<T extends z.ZodType>(type: T, raw: unknown, path: Path): z.output<T> | undefined {
    const parse = () => withVariables(this.#environment, () => this.#parse(type, raw, path))
    if (path.length <= 1) return parse()
    const known = this.#parsed.get(type) ?? new Map<string, unknown>()
    const key = JSON.stringify(raw)
    const value = known.get(key) ?? parse()
    if (value !== undefined) this.#parsed.set(type, known.set(key, value))
    return value
  }

  #parse<T extends z.ZodType>(type: T, raw: unknown, path: Path): z.output<T> | undefined {
    const parsed = type.safeParse(raw)
    for (const issue of parsed.error?.issues ?? []) {
      const [cause = '', fix = 'See docs/configuration.md.'] = issue.message.split('\n')
      const steps = [...issue.path, ...(issue.code === 'unrecognized_keys' ? issue.keys.slice(0, 1) : [])]
      this.problems.error([...path, ...(steps as Path)], cause, fix)
    }
    return parsed.data
  }

  /** A file's content has no variables, since a secret may hold any text. */
  file<T extends z.ZodType>(type: T, name: string, path: Path) {
    const found = this.bytes(name, path)
    return found && { file: found.file, value: this.#parse(type, decodeText(found.bytes), path) }
  }

  /** A relative name is looked up in the working directory, as Pomerium does, and then beside the config. */
  bytes(name: string, path: Path): { file: string; bytes: Uint8Array } | undefined {
    let reason = ''
    for (const file of new Set([resolve(name), resolve(this.#configFolder, name)])) {
      try {
        return { file, bytes: this.#readFile(file) }
      } catch (error) {
        reason ||= describeError(error)
      }
    }
    // Somebody who pasted the secret itself here must not find it in a log.
    const shown = name.length > 200 || /^[\w+/-]{24,}=+$|BEGIN|:\/\//.test(name) ? 'the file' : name
    // A missing `downstream_mtls` file is always an error: without the client CA, policies would lose a deny rule.
    const report = this.#needsFiles || path[0] === 'downstream_mtls' ? 'error' : 'warn'
    this.problems[report](path, `cannot read ${shown}: ${reason}`, 'Give the path of a readable file.')
    this.problems.markUnread(path)
    return undefined
  }

  /** The path of a file that is read while Limen runs. A relative name starts at the config's folder. */
  path(name: string): string {
    return resolve(this.#configFolder, name)
  }

  section<F extends Fields>(section: Section<F>, raw: Record<string, unknown>, path: Path): Values<F> {
    const files: Record<string, string> = {}
    const values: Record<string, unknown> = merged(defaultsOf(section.fields), { files })
    const seen = new Set<string>()
    for (const [written, value] of Object.entries(raw)) {
      const key = written.toLowerCase()
      const at = [...path, key]
      const base = Object.hasOwn(section.fields, key) ? key : key.replace(/_file$/, '')
      const field = Object.hasOwn(section.fields, base) ? section.fields[base] : undefined
      if (seen.has(key)) {
        this.problems.error([...path, written], 'is set twice', 'Keep one of the two spellings.')
      }
      seen.add(key)

      const namesFile = base !== key
      if (!field || (namesFile && !field.file)) {
        this.#reportUnrecognizedKey(section, key, value, at)
        continue
      }
      if (this.#isEmpty(value)) continue
      if (namesFile) {
        const name = this.value(text, value, at)
        const found = name === undefined ? undefined : this.file(field.type, name, at)
        if (found) [values[base], files[base]] = [found.value, found.file]
      } else {
        const parsed = this.value(field.type, value, at)
        if (!files[key]) values[key] = parsed ?? values[key]
      }
    }
    return values as Values<F>
  }

  /** `key: ${NAME:-}` without the variable is like a key with no value. */
  #isEmpty(value: unknown): boolean {
    const isOptionalVariable = typeof value === 'string' && /^\$\{\w+:?-\}$/.test(value)
    return value === null || value === '' || (isOptionalVariable && this.value(text, value, []) === '')
  }

  #reportUnrecognizedKey(section: Section<Fields>, key: string, value: unknown, path: Path): void {
    const known = findUnsupported(section, key)
    if (known) {
      const report = known.severity === 'error' && value ? 'error' : 'warn'
      const verdict = report === 'error' ? 'is not supported' : 'is ignored'
      this.problems[report](path, `${verdict}: ${known.why}`, known.fix)
    } else if (!(path.length === 1 && key.startsWith('x-'))) {
      const names = keyNames(section.fields)
      const report = section.unknownIsError(nearest(key, names)) ? 'error' : 'warn'
      this.problems[report](path, 'unknown key', suggestion(key, names))
    }
  }
}

export const keyNames = (fields: Fields): string[] =>
  Object.entries(fields).flatMap(([key, { file }]) => (file ? [key, `${key}_file`] : [key]))

export const findUnsupported = (section: Section<Fields>, key: string): Unsupported | undefined =>
  section.unsupported.find(({ keys }) =>
    keys.some((name) => (name.endsWith('*') ? key.startsWith(name.slice(0, -1)) : key === name)),
  )

const defaults = new WeakMap<Fields, object>()

function defaultsOf(fields: Fields): object {
  const known = defaults.get(fields)
  if (known) return known
  const withFallback = Object.entries(fields).filter(([, { fallback }]) => fallback !== undefined)
  const made = Object.fromEntries(
    withFallback.map(([key, { type, fallback }]) => [key, type.parse(fallback)]),
  )
  defaults.set(fields, made)
  return made
}
