import { createSecureContext, type SecureContextOptions } from 'node:tls'
import { SetupError } from '../common/errors.ts'
import { portOf } from '../common/hosts.ts'
import { EnvHttpProxyAgent } from './agents.ts'
import { lookup, PATIENT_CONNECT } from './lookup.ts'

/** Reads the variables as curl does: lower case first, then `all_proxy`, and with `http://` understood. */
function proxyFor(scheme: 'http' | 'https'): string {
  const names = [`${scheme}_proxy`, 'all_proxy'].flatMap((name) => [name, name.toUpperCase()])
  const name = names.find((each) => process.env[each] !== undefined)
  const value = name && process.env[name]?.trim()
  if (!value) return ''
  const url = value.includes('://') ? value : `http://${value}`
  if (/^https?:\/\//i.test(url) && URL.canParse(url)) return url
  // Other programs may have a use for a SOCKS proxy there.
  if (/^all_proxy$/i.test(name)) return ''
  throw new SetupError(`${name} is not the address of an HTTP proxy.`, 'Write it as http://host:port.')
}

/** For a connection that is made by hand. Gives nothing for a host that `no_proxy` names. */
export function proxyTo(url: URL): URL | undefined {
  const { protocol, hostname } = url
  const isExempt = (entry: string) => {
    const [, name = '', onlyPort] = /^\*?\.?(.*?)(?::(\d+))?$/.exec(entry.toLowerCase()) ?? []
    const isSamePort = !onlyPort || Number(onlyPort) === portOf(url)
    return entry === '*' || (name !== '' && isSamePort && `.${hostname}`.endsWith(`.${name}`))
  }
  if ((process.env.no_proxy ?? process.env.NO_PROXY ?? '').split(/[,\s]+/).some(isExempt)) return undefined
  return URL.parse(proxyFor(protocol === 'https:' ? 'https' : 'http')) ?? undefined
}

/** Makes connections by way of the proxy variables. Servers and HTTPS proxies are verified with the same `trust`. */
export function outboundAgent(
  trust: (SecureContextOptions & { rejectUnauthorized?: boolean | undefined }) | undefined,
  limits: EnvHttpProxyAgent.Options = {},
) {
  const tls = {
    ...(trust && {
      secureContext: createSecureContext(trust),
      rejectUnauthorized: trust.rejectUnauthorized ?? true,
    }),
    lookup,
    ...PATIENT_CONNECT,
  }
  const proxies = { httpProxy: proxyFor('http'), httpsProxy: proxyFor('https') }
  return new EnvHttpProxyAgent({ ...limits, ...proxies, connect: tls, requestTls: tls, proxyTls: tls })
}

export const needsTls = (url: URL): boolean => url.protocol === 'https:' || /^https:/i.test(proxyFor('http'))
