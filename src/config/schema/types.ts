// Zod's v3 API is used because the newer one loads every locale, which costs each process 40 ms and 5 MB.
import { z } from 'zod/v3'
import { isRecord, toList } from '../../common/objects.ts'
import { suggestion } from '../../common/spelling.ts'
import { Invalid } from './invalid.ts'
import { expandSetting, splitOutsideVariables } from './variables.ts'

/** Zod's issues carry one string, so a line feed separates the cause from the fix. */
const causeAndFix = (cause: string, fix: string): string => `${cause.replaceAll('\n', ' ')}\n${fix}`

/** What the settings table calls each type, and the JSON Schema of the forms that it accepts. */
const typeInfo = new WeakMap<z.ZodType, { label: string; json: () => object }>()

export function describeType(type: z.ZodType) {
  const info = typeInfo.get(type)
  if (!info) throw new Error('A config type was made without a description.')
  return info
}

function described<T extends z.ZodType>(type: T, label: string, json: () => object): T {
  typeInfo.set(type, { label, json })
  return type
}

function parser<T>(parse: (value: unknown) => T) {
  return z.unknown().transform((value, context) => {
    try {
      return parse(value)
    } catch (error) {
      if (!(error instanceof Invalid)) throw error
      context.addIssue({ code: 'custom', message: causeAndFix(error.message, error.fix) })
      return z.NEVER
    }
  })
}

export const custom = <T>(label: string, json: object, parse: (value: unknown) => T) =>
  described(parser(parse), label, () => json)

export function asText(value: unknown): string {
  if (value === undefined || value === null) throw new Invalid('is missing', 'Give it a value.')
  if (typeof value === 'object') {
    throw new Invalid('must be a single value', 'Write it on the line of its key.')
  }
  return String(value)
}

const ANY_SCALAR = { type: ['string', 'number', 'boolean'] }

export const scalar = <T>(label: string, parse: (text: string) => T, json: object = ANY_SCALAR) =>
  custom(label, json, (value) => parse(expandSetting(asText(value).trim())))

export const text = scalar('string', String)
/** Text that is taken exactly as written, dollars and blanks included. */
export const literal = custom('string', ANY_SCALAR, asText)

export const boolean = scalar('boolean', (value) => {
  if (/^(true|t|1|yes|y|on)$/i.test(value)) return true
  if (/^(false|f|0|no|n|off)$/i.test(value)) return false
  throw new Invalid('is not a boolean', 'Write true or false.')
})

export const integer = (min: number, max: number) =>
  scalar('integer', (value) => {
    const isInRange = Number(value) >= min && Number(value) <= max
    if (/^\+?\d+(\.0+)?$/.test(value) && isInRange) return Number(value)
    throw new Invalid('is not a whole number in range', `Write one from ${min} to ${max}.`)
  })

export const count = integer(0, 2 ** 32 - 1)

const UNIT_MS: Record<string, number> = {
  ns: 1e-6,
  us: 1e-3,
  µs: 1e-3,
  μs: 1e-3,
  ms: 1,
  s: 1e3,
  m: 6e4,
  h: 3.6e6,
}
const DURATION_PART = /(\d+(?:\.\d*)?|\.\d+)(ns|us|µs|μs|ms|s|m|h)/gy
const MAX_DURATION_MS = 100 * 365 * 24 * 3.6e6

/** Go's syntax, in milliseconds. */
export function parseDuration(value: string): number {
  const written = value.replace(/^\+/, '')
  const spelled = /^\d+$/.test(written) ? `${written}ns` : written
  const parts = [...spelled.matchAll(DURATION_PART)]
  const ms = parts.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (UNIT_MS[unit] ?? 0), 0)
  const isWellFormed = parts.length > 0 && parts.map(([part]) => part).join('') === spelled
  if (!isWellFormed || ms > MAX_DURATION_MS) {
    throw new Invalid(
      'is not a duration',
      'Write it as 30s, 1h30m or 1.5s; there is no "d", so a day is 24h.',
    )
  }
  if (ms > 0 && ms < 1) {
    throw new Invalid('is under a millisecond (a bare number means nanoseconds)', 'Add a unit, as in 30s.')
  }
  return Math.round(ms)
}

export const duration = scalar('duration', parseDuration)

export const durationBetween = (min: string, max: string) =>
  scalar('duration', (value) => {
    const ms = parseDuration(value)
    if (ms >= parseDuration(min) && ms <= parseDuration(max)) return ms
    throw new Invalid('is out of range', `Write a duration from ${min} to ${max}.`)
  })

/** Letter case, underscores and an enum's prefix, as in `LOAD_BALANCING_POLICY_RANDOM`, don't matter. */
export function choice<const T extends string>(names: readonly T[], aliases: Record<string, T> = {}) {
  const squash = (name: string) => name.toLowerCase().replace(/[_-]/g, '')
  const spellings = new Map([...names.map((name) => [name, name] as const), ...Object.entries(aliases)])
  return scalar(
    names.map((name) => `\`${name}\``).join(', '),
    (value) => {
      const bare = value.replace(/^\w+_(policy|format|type|family|action|mode)_/i, '')
      const found = [...spellings].find(
        ([name]) => squash(name) === squash(value) || squash(name) === squash(bare),
      )
      if (found) return found[1]
      throw new Invalid(`cannot be "${value.slice(0, 40)}"`, `Use one of: ${names.join(', ')}.`)
    },
    { type: 'string', examples: names },
  )
}

/** Environment variables hold lists and mappings as JSON. */
function fromJson(value: unknown): unknown {
  try {
    return typeof value === 'string' && /^\s*[[{]/.test(value) ? JSON.parse(value) : value
  } catch {
    return value
  }
}

/** A list, or one item, or a string of items separated by `separator`. */
export function list<T extends z.ZodType>(item: T, separator: RegExp | null = /,/) {
  const split = (written: unknown) => {
    const value = fromJson(written)
    if (typeof value !== 'string' || !separator) return toList(value)
    return splitOutsideVariables(value, separator).filter((part) => part.trim() !== '')
  }
  const { label, json } = describeType(item)
  return described(
    z.preprocess(split, z.array(item)),
    label === 'string' ? 'list' : `list of ${label}`,
    () => ({
      anyOf: [{ type: 'array', items: json() }, json()],
    }),
  )
}

export function asMapping(written: unknown): Record<string, unknown> {
  const value = fromJson(written)
  if (isRecord(value)) return value
  throw new Invalid('must be a mapping', 'Write "name: value" lines under it, or JSON in the environment.')
}

export function mapping<T extends z.ZodType>(value: T, read = asMapping) {
  return described(parser(read).pipe(z.record(z.string(), value)), 'mapping', () => ({
    type: ['object', 'string'],
    additionalProperties: describeType(value).json(),
  }))
}

/** A mapping with fixed keys, in any letter case. */
export function object<R extends Record<string, z.ZodType>, O extends Record<string, z.ZodType>>(
  required: R,
  optional: O,
) {
  const shape = { ...required, ...optional }
  const optionalShape = Object.fromEntries(
    Object.entries(optional).map(([key, type]) => [key, type.optional()]),
  )
  const foldKeys = (value: unknown) => {
    const entries = Object.entries(asMapping(value)).filter(([, member]) => member !== null)
    const missing = Object.keys(required).map((key) => [key, null])
    return Object.fromEntries([...missing, ...entries.map(([key, member]) => [key.toLowerCase(), member])])
  }
  const errorMap: z.ZodErrorMap = (issue, { defaultError }) => {
    const [key] = issue.code === 'unrecognized_keys' ? issue.keys : []
    return {
      message:
        key === undefined ? defaultError : causeAndFix('unknown key', suggestion(key, Object.keys(shape))),
    }
  }
  const strict = z.object({ ...required, ...optionalShape }, { errorMap }).strict()
  type Output = { [K in keyof R]: z.output<R[K]> } & { [K in keyof O]?: z.output<O[K]> }
  return described(
    parser(foldKeys).pipe(strict) as unknown as z.ZodType<Output, z.ZodTypeDef, unknown>,
    'mapping',
    () => ({
      type: 'object',
      properties: Object.fromEntries(
        Object.entries(shape).map(([key, type]) => [key, describeType(type).json()]),
      ),
      required: Object.keys(required),
      additionalProperties: false,
    }),
  )
}

/** Up to ten years. */
export const lifetime = durationBetween('1s', '87600h')
