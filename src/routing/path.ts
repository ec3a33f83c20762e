import { RESERVED_PATHS, RESERVED_PREFIXES } from '../config/config.ts'

/** A path without any of these means the same to every server. */
const AMBIGUOUS = /[^\x21-\x7e]|[%;\\#]|\/\/|\/\.\.?(?:\/|$)/
const MALFORMED = /[\0-\x20\x7f#]|%(?![0-9a-f]{2})|%00/i
/** Tomcat and Jetty take `..;` for `..`, and older Envoys don't. */
const DOTS_WITH_PARAMETER = /\/\.\.;/
const MAX_READINGS = 64
/** Of all readings together, which bounds the work that one request can cause. */
const MAX_TOTAL_LENGTH = 32 * 1024

/** Escapes that change nothing by being decoded stay as they are, so routes can name them. */
const decodeAscii = (path: string): string =>
  path.replace(/%25(?=[0-9a-f]{2})|%[0-9a-f]{2}/gi, (escaped, offset: number) => {
    const character = String.fromCharCode(Number.parseInt(escaped.slice(1), 16))
    const doubled = character === '%' && /^[0-9a-f]{2}/i.test(path.slice(offset + 3, offset + 5))
    return doubled || /[\w\-.~!$&'()*+,;=:@/\\]/.test(character) ? character : escaped.toUpperCase()
  })

/** Servers such as Envoy decode dots, and with them dot segments, while they leave `%2F` alone. */
const decodeDots = (path: string): string => path.replace(/%2e/gi, '.')

const encodeNonAscii = (path: string): string =>
  path.toWellFormed().replace(/[^\0-\x7f]+/g, encodeURIComponent)

function resolveDots(path: string): string {
  const segments = path.split('/').slice(1)
  const kept: string[] = []
  for (const segment of segments) {
    if (segment === '..') kept.pop()
    else if (segment !== '.') kept.push(segment)
  }
  if (segments.at(-1) === '.' || segments.at(-1) === '..') kept.push('')
  return `/${kept.join('/')}`
}

/** The things that one server or another does to a path before it picks a resource. */
const STEPS: ((path: string) => string)[] = [
  (path) => encodeNonAscii(decodeAscii(path)),
  decodeDots,
  (path) => path.replaceAll('\\', '/'),
  (path) => path.replace(/;[^/]*/g, ''),
  (path) => path.replace(/\/{2,}/g, '/'),
  resolveDots,
]

/**
 * Every path that an upstream might take this one for, with the path as sent first. A request must be
 * allowed under all of them. Gives nothing for a path too malformed or too tangled to judge.
 */
export function pathReadings(path: string): string[] | undefined {
  if (!path.startsWith('/')) return undefined
  if (!AMBIGUOUS.test(path)) return [path]
  if (MALFORMED.test(path)) return undefined
  const readings = new Set([path])
  let totalLength = 0
  for (const reading of readings) {
    totalLength += reading.length
    if (readings.size > MAX_READINGS || totalLength > MAX_TOTAL_LENGTH || DOTS_WITH_PARAMETER.test(reading))
      return undefined
    for (const step of STEPS) readings.add(step(reading))
  }
  return [...readings]
}

/** Bytes that are not UTF-8 become U+FFFD. */
export const decodePath = (path: string): string =>
  path.includes('%')
    ? path.replace(/(?:%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString())
    : path

export const isReserved = (path: string): boolean =>
  RESERVED_PATHS.includes(path) || RESERVED_PREFIXES.some((prefix) => path.startsWith(prefix))

export function withoutQuery(target: string): string {
  const mark = target.indexOf('?')
  return mark < 0 ? target : target.slice(0, mark)
}
