// Which proxy, if any, the environment names for a URL.

import { BlockList, isIP } from 'node:net'
import { SetupError } from '../common/errors.ts'
import { bareHost, portOf } from '../common/hosts.ts'

type Scheme = 'http' | 'https'

/** undici lets the proxy for plain HTTP stand in for a missing one. */
const schemeOf = ({ protocol }: URL): Scheme =>
  protocol === 'https:' && proxyFor('https') ? 'https' : 'http'

/** The order is curl's: lower case first, then `all_proxy`. */
const variableFor = (scheme: Scheme): string | undefined =>
  [`${scheme}_proxy`, 'all_proxy']
    .flatMap((name) => [name, name.toUpperCase()])
    .find((name) => process.env[name] !== undefined)

export function proxyFor(scheme: Scheme): string {
  const name = variableFor(scheme)
  const value = name && process.env[name]?.trim()
  if (!value) return ''
  const url = value.includes('://') ? value : `http://${value}`
  if (/^https?:\/\//i.test(url) && URL.canParse(url)) return url
  // Other programs may have a use for a SOCKS proxy there.
  if (/^all_proxy$/i.test(name)) return ''
  throw new SetupError(`${name} is not the address of an HTTP proxy.`, 'Write it as http://host:port.')
}

/** As in curl, a range counts only for a URL with an address, since no name is looked up. */
function isInRange(address: string, range: string): boolean {
  const [, start = '', bits] = /^([^/]*)(?:\/(\d+))?$/.exec(range) ?? []
  const [family, width] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const)
  if (!isIP(address) || isIP(start) !== isIP(address) || Number(bits) > width) return false
  const ranges = new BlockList()
  ranges.addSubnet(start, Number(bits ?? width), family)
  return ranges.check(address, family)
}

function isExempt(url: URL, entry: string): boolean {
  const [, name = '', onlyPort] = /^\*?\.?(.*?)\.?(?::(\d+))?$/.exec(entry.toLowerCase()) ?? []
  const isSamePort = !onlyPort || Number(onlyPort) === portOf(url)
  const isNamed = name !== '' && isSamePort && `.${url.hostname.replace(/\.$/, '')}`.endsWith(`.${name}`)
  return entry === '*' || isNamed || isInRange(bareHost(url.hostname), entry)
}

/** Gives nothing for a host that `no_proxy` names. */
export function proxyTo(url: URL): URL | undefined {
  const exemptions = (process.env.no_proxy ?? process.env.NO_PROXY ?? '').split(/[,\s]+/)
  if (exemptions.some((entry) => isExempt(url, entry))) return undefined
  return URL.parse(proxyFor(schemeOf(url))) ?? undefined
}

/** For the message about a failed request. `through` is empty, and there is no `fix`, if it went straight to its server. */
export function proxyAdvice(url: URL): { through: string; fix?: string } {
  const proxy = proxyTo(url)
  if (!proxy) return { through: '' }
  return {
    through: ` through the proxy ${proxy.host}`,
    fix: `Check the scheme, address and password in ${variableFor(schemeOf(url))}, and that the proxy may reach ${url.host}. Or name that host in no_proxy.`,
  }
}

export const needsTls = (url: URL): boolean => url.protocol === 'https:' || /^https:/i.test(proxyFor('http'))
