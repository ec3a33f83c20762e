import { createRequire } from 'node:module'
import { isIP } from 'node:net'
import type { RE2JS } from 're2js'
import { isRecord, toList } from '../../common/objects.ts'
import { encodeNonAscii } from '../../common/url-path.ts'
import type { Origin } from '../../http/origin.ts'
import { parseTunnelUrl } from '../../http/tunnel-url.ts'
import { Invalid } from './invalid.ts'
import { asMapping, asText, custom, mapping, scalar } from './types.ts'
import { expandSetting } from './variables.ts'

/** An empty host means every interface. */
export type TcpAddress = { host: string; port: number }
export type Address = TcpAddress | { path: string }

function parseTcpAddress(value: string): TcpAddress {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]*)):(\d{1,5})$/.exec(value) ?? []
  const host = plain === 'localhost' ? '127.0.0.1' : (bracketed ?? plain ?? '')
  const isValidPort = Number(port) >= 1 && Number(port) <= 65535
  const isValidHost = host === '' || isIP(host)
  if (isValidPort && isValidHost) {
    return { host, port: Number(port) }
  }
  throw new Invalid('is not an address to listen on', 'Write ":8443", "127.0.0.1:8443" or "[::1]:8443".')
}

const MAX_SOCKET_PATH_BYTES = 103

export const tcpAddress = scalar('address', parseTcpAddress)

function parseAddress(value: string): Address {
  const path = /^(?:unix:(?:\/\/)?)?(\/.+)$/.exec(value)?.[1]
  if (path && Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Invalid(
      'is too long for a unix socket',
      `Use a path of at most ${MAX_SOCKET_PATH_BYTES} bytes.`,
    )
  }
  return path ? { path } : parseTcpAddress(value)
}

export const address = scalar('address or `unix:/path`', parseAddress)

export const addressOrNone = scalar('address, `unix:/path` or `none`', (value) =>
  value === 'none' ? ('none' as const) : parseAddress(value),
)

export const formatAddress = (address: Address): string =>
  'path' in address
    ? `unix:${address.path}`
    : `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`

function parseUrl(value: string, example: string): URL {
  const url = /^[a-z][a-z0-9+]*:\/\/[^\s\\]+$/i.test(value) ? URL.parse(value) : null
  if (!url) throw new Invalid('is not a URL', `Give it a scheme and a host, as in ${example}.`)
  if (url.username || url.password) {
    throw new Invalid('holds a user name or password', 'Remove it from the URL.')
  }
  return url
}

function parseHttpUrl(value: string): URL {
  const url = parseUrl(value, 'https://app.example.com')
  if (url.protocol === 'http:' || url.protocol === 'https:') return url
  throw new Invalid(`cannot have the scheme ${url.protocol}//`, 'Use https:// or http://.')
}

/** Kept as written, since an issuer is compared letter by letter. */
export const httpUrl = scalar('URL', (value) => parseHttpUrl(value) && value)

function parseOrigin(value: string): Origin {
  const url = parseHttpUrl(value)
  if (url.pathname !== '/' || url.search || url.hash) {
    throw new Invalid(
      'cannot have a path or query',
      "Remove it; a route's path goes in prefix, path or regex.",
    )
  }
  const host = url.hostname.replace(/\.$/, '')
  if (!/^[a-z0-9*._-]+$|^\[.*\]$/.test(host)) throw new Invalid('has no valid host name', 'Correct the host.')
  return { scheme: url.protocol.slice(0, -1), host, port: url.port ? Number(url.port) : undefined }
}

/** Only the origin counts, as in Pomerium. `hasPath` says that more was written. */
export const exactOrigin = scalar('URL', (value): Origin & { hasPath?: true } => {
  if (value.includes('*')) throw new Invalid('cannot have a wildcard', 'Name one host.')
  const { origin, href } = parseHttpUrl(value)
  return { ...parseOrigin(origin), ...(href !== `${origin}/` && { hasPath: true }) }
})

/** Where clients reach a route. For a tunnel that is the host that they dial, and `tunnel` is their CONNECT's target. */
export type RouteOrigin = Origin & { tunnel?: string }

/** Gives a text that names the kind, for the routes that Limen does not serve. */
export const routeOrigin = scalar('URL', (value): RouteOrigin | string => {
  if (/^tcp\+https?:\/\//i.test(value)) {
    const tunnel = parseTunnelUrl(value)
    return tunnel
      ? { ...parseOrigin(tunnel.origin), tunnel: tunnel.target }
      : 'TCP routes with a wildcard, or without a port,'
  }
  const scheme = /^(ssh|tcp|udp(?:\+https?)?):\/\//i.exec(value)?.[1]
  return scheme ? `${scheme} routes` : parseOrigin(value)
})

export interface Upstream {
  url: URL
  /** Absent if the URL was written without one; even a lone slash rewrites the prefix. */
  path: string | undefined
  weight: number | undefined
}

const UPSTREAM_SCHEMES = ['http', 'https', 'h2c', 'unix', 'tcp', 'udp', 'ssh']

export const upstreams = custom('URL or list', { type: ['string', 'array'] }, (value): Upstream[] => {
  const entries = toList(value).flatMap((entry) => asText(entry).split(/,\s*(?=\w+:\/\/)/))
  const parsed = entries.map((entry) => {
    const [, location = '', weight] = /^(.*?)(?:,\s*(-?\d+))?$/s.exec(expandSetting(entry.trim())) ?? []
    const url = parseUrl(location, 'http://localhost:8000')
    const hasKnownScheme = UPSTREAM_SCHEMES.includes(url.protocol.slice(0, -1))
    const hasAddress = url.protocol === 'unix:' || /^[^,]+$/.test(url.hostname)
    if (!hasKnownScheme || !hasAddress) {
      throw new Invalid(
        'is not an upstream URL',
        'Use http://, https:// or h2c:// with a host, or unix:///path.',
      )
    }
    const isInRange = Number(weight) >= 1 && Number(weight) <= 1e6
    if (weight && !isInRange) {
      throw new Invalid('has a weight out of range', 'Use weights from 1 to 1000000.')
    }
    const path = /^\w+:\/\/[^/]+\//.test(location) ? url.pathname : undefined
    return { url, path, weight: weight ? Number(weight) : undefined }
  })
  if (new Set(parsed.map(({ weight }) => weight === undefined)).size > 1) {
    throw new Invalid('has weights on only some upstreams', 'Give a weight to all of them or to none.')
  }
  return parsed
})

export const urlPath = scalar('path', (value) => {
  if (!/^\/[^?#\p{Cc}]*$/u.test(value)) {
    throw new Invalid('is not a path', 'Start it with "/", and leave out any query or fragment.')
  }
  // Requests arrive with these encoded, so the raw characters would never match.
  return encodeNonAscii(value)
})

/** RE2 syntax, as in Envoy, matched in linear time. The engine loads only for a config that uses it. */
export function compileRegex(pattern: string): RE2JS {
  const re2 = createRequire(import.meta.url)('re2js') as typeof import('re2js')
  try {
    return re2.RE2JS.compile(pattern)
  } catch (error) {
    if (!(error instanceof re2.RE2JSException)) throw error
    throw new Invalid(
      `is not an RE2 expression: ${error.message}`,
      'RE2 has no lookaround or backreferences.',
    )
  }
}

const MAX_REGEX_LENGTH = 4096

export const regex = custom('RE2 expression', { type: 'string' }, (value) => {
  const pattern = asText(value)
  if (pattern.length <= MAX_REGEX_LENGTH) return compileRegex(pattern)
  throw new Invalid(
    `is longer than the limit of ${MAX_REGEX_LENGTH} characters`,
    'Split it over several routes.',
  )
})

export const isToken = (text: string): boolean => /^[\w!#$%&'*+.^`|~-]+$/.test(text)

function parseHeaderName(name: string): string {
  if (isToken(name)) return name.toLowerCase()
  throw new Invalid(`"${name.slice(0, 40)}" is not a header name`, 'Use letters, digits and hyphens.')
}

export const headerName = scalar('string', parseHeaderName)

export const headerValue = custom('string', { type: ['string', 'number', 'boolean', 'null'] }, (value) => {
  const content = asText(value ?? '').trim()
  if (/(?!\t)\p{Cc}/u.test(content)) {
    throw new Invalid('holds a line break or control character', 'Remove it.')
  }
  return content
})

const withHeaderNames = (entries: [string, unknown][]) =>
  Object.fromEntries(entries.map(([name, value]) => [parseHeaderName(name.trim()), value]))

/** A mapping, JSON, or `name:value,name:value`. */
export const headers = mapping(headerValue, (value) =>
  withHeaderNames(
    typeof value === 'string' && !value.trim().startsWith('{')
      ? value.split(',').map((pair) => [pair.split(':', 1).join(), pair.split(':').slice(1).join(':')])
      : Object.entries(asMapping(value)),
  ),
)

/** Header name to claim name. A list of claims stands for their `x-pomerium-claim-` headers. */
export const claimHeaders = custom('mapping or list', { type: ['object', 'array', 'string'] }, (value) => {
  const isMapping = isRecord(value) || String(value).trim().startsWith('{')
  const entries = isMapping
    ? Object.entries(asMapping(value))
    : toList(value)
        .flatMap((entry) => asText(entry).match(/[^\s,[\]"]+/g) ?? [])
        .map((claim): [string, string] => [`x-pomerium-claim-${claim}`, claim])
  return new Map(Object.entries(withHeaderNames(entries)).map(([name, claim]) => [name, asText(claim)]))
})
