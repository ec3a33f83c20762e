import { describeError } from '../common/errors.ts'
import { isRecord } from '../common/objects.ts'
import type { ReadFile } from './files.ts'
import { GENERIC_NAMES, isOfAnotherProgram } from './foreign-variables.ts'
import { type Location, type Path, type Problem, unreadable } from './problems.ts'
import { findUnsupported, keyNames } from './reader.ts'
import { BRANDING, GLOBAL, MTLS } from './schema/sections.ts'
import type { Environment } from './schema/variables.ts'
import { type Document, parseDocument } from './yaml/document.ts'

const NESTED_KEYS = Object.entries({ downstream_mtls: MTLS, branding: BRANDING }).flatMap(
  ([parent, { fields }]) => keyNames(fields).map((member) => [parent, member] as const),
)

export function readDocument(file: string, readFile: ReadFile, fix: string): Document {
  let bytes: Uint8Array
  try {
    bytes = readFile(file)
  } catch (error) {
    return unreadable({ source: file }, `cannot read the file: ${describeError(error)}`, fix)
  }
  return parseDocument(bytes, file)
}

/** The file's settings with the environment's laid over them, and where each one came from. */
export function readSources(file: string | undefined, environment: Environment, readFile: ReadFile) {
  const document = file
    ? readDocument(file, readFile, 'Name the config with -c FILE, or write one with "limen init".')
    : { value: {}, locate: () => ({ source: 'environment' }) }
  if (!isRecord(document.value)) {
    const cause = document.value === null ? 'the config is empty' : 'the config is not a mapping of settings'
    unreadable(document.locate([]), cause, 'Write "key: value" lines, with the routes under "routes:".')
  }

  const raw = { ...document.value }
  const overridden = new Map<string, (rest: Path) => Location>()
  const override = (target: Record<string, unknown>, key: string, value: unknown) => {
    for (const written of Object.keys(target)) if (written.toLowerCase() === key) delete target[written]
    target[key] = value
  }

  const ignored: string[] = []
  const known = new Set(keyNames(GLOBAL.fields))
  for (const [variable, value] of Object.entries(environment)) {
    if (!value || variable !== variable.toUpperCase()) continue
    const key = variable === 'HEADERS' ? 'set_response_headers' : variable.toLowerCase()
    const source = `environment variable ${variable}`
    if (isOfAnotherProgram(variable, value)) {
      if (variable in GENERIC_NAMES) ignored.push(variable)
      continue
    }
    const nested = NESTED_KEYS.find((path) => path.join('_') === key)
    if (nested) {
      const [parent, member] = nested
      const inFile = Object.entries(raw).find(([name]) => name.toLowerCase() === parent)?.[1]
      const section = isRecord(inFile) ? { ...inFile } : {}
      override(section, member, value)
      override(raw, parent, section)
      overridden.set(nested.join('.'), () => ({ source }))
    } else if (key === 'routes' || key === 'policy') {
      const routes = parseDocument(
        Buffer.from(value, /^[\w+/=\s-]+$/.test(value) ? 'base64' : 'utf8'),
        source,
      )
      override(raw, key, routes.value)
      overridden.set(key, routes.locate)
    } else if (known.has(key) || worthReporting(key)) {
      override(raw, key, value)
      overridden.set(key, () => ({ source }))
    }
  }

  const locate = (path: Path): Location =>
    (overridden.get(`${path[0]}`) ?? overridden.get(path.slice(0, 2).join('.')))?.(path.slice(1)) ??
    document.locate(path)
  const warnings = ignored.map(
    (variable): Problem => ({
      severity: 'warning',
      key: '',
      source: `environment variable ${variable}`,
      cause: "is ignored, since its value looks like another program's",
      fix: 'If it is meant for Limen, see its form in docs/configuration.md.',
    }),
  )
  return { raw, locate, warnings }
}

/**
 * Whether to report a variable that names an unsupported key. A match by prefix alone counts only if it is an error,
 * since other programs' variables, such as SSH_AUTH_SOCK, share prefixes with Pomerium's keys.
 */
function worthReporting(key: string): boolean {
  const unsupported = findUnsupported(GLOBAL, key)
  if (unsupported?.isOnlyInFile) return false
  return unsupported?.severity === 'error' || !!unsupported?.keys.includes(key)
}
