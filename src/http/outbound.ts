import { createSecureContext, type SecureContextOptions } from 'node:tls'
import type { buildConnector, Dispatcher } from 'undici'
import { SetupError } from '../common/errors.ts'
import { portOf } from '../common/hosts.ts'
import { EnvHttpProxyAgent, Pool } from './agents.ts'
import { lookup, PATIENT_CONNECT } from './lookup.ts'

type Scheme = 'http' | 'https'

/** undici lets the proxy for plain HTTP stand in for a missing one. */
const schemeOf = ({ protocol }: URL): Scheme =>
  protocol === 'https:' && proxyFor('https') ? 'https' : 'http'

/** The order is curl's: lower case first, then `all_proxy`. */
const variableFor = (scheme: Scheme): string | undefined =>
  [`${scheme}_proxy`, 'all_proxy']
    .flatMap((name) => [name, name.toUpperCase()])
    .find((name) => process.env[name] !== undefined)

function proxyFor(scheme: Scheme): string {
  const name = variableFor(scheme)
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
  const { hostname } = url
  const isExempt = (entry: string) => {
    const [, name = '', onlyPort] = /^\*?\.?(.*?)(?::(\d+))?$/.exec(entry.toLowerCase()) ?? []
    const isSamePort = !onlyPort || Number(onlyPort) === portOf(url)
    return entry === '*' || (name !== '' && isSamePort && `.${hostname}`.endsWith(`.${name}`))
  }
  if ((process.env.no_proxy ?? process.env.NO_PROXY ?? '').split(/[,\s]+/).some(isExempt)) return undefined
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

/** undici gives even an IP address as the proxy's name in TLS, which Node deprecates. Without one, it chooses well. */
function poolToProxy(origin: URL, options: object): Pool {
  const { connect } = options as { connect: buildConnector.connector }
  return new Pool(origin, { connect: ({ servername: _, ...target }, done) => connect(target, done) })
}

const TUNNEL_REFUSED = /^Proxy response \((400|403|405|501)\)/

/** Many proxies refuse a tunnel to any port but 443, and some do nothing else. Nothing has been sent at a refusal. */
const handingOverTo =
  (agent: Dispatcher): Dispatcher.DispatcherComposeInterceptor =>
  (dispatch) =>
  (request, handler) => {
    if (!String(request.origin).startsWith('http:')) return dispatch(request, handler)
    return dispatch(request, {
      onRequestStart: (...event) => handler.onRequestStart?.(...event),
      onResponseStart: (...event) => handler.onResponseStart?.(...event),
      onResponseData: (...event) => handler.onResponseData?.(...event),
      onResponseEnd: (...event) => handler.onResponseEnd?.(...event),
      onResponseError(controller, error) {
        if (TUNNEL_REFUSED.test(error.message)) agent.dispatch(withoutCache(request), handler)
        else handler.onResponseError?.(controller, error)
      },
    })
  }

/** A proxy that sees the request could answer with keys that have since been replaced. */
const withoutCache = (request: Dispatcher.DispatchOptions) => ({
  ...request,
  headers: { ...request.headers, 'cache-control': 'no-cache' },
})

/** Makes connections by way of the proxy variables. Servers and HTTPS proxies are verified with the same `trust`. */
export function outboundAgent(
  trust: (SecureContextOptions & { rejectUnauthorized?: boolean | undefined }) | undefined,
  limits: EnvHttpProxyAgent.Options = {},
): Dispatcher {
  const tls = {
    ...(trust && {
      secureContext: createSecureContext(trust),
      rejectUnauthorized: trust.rejectUnauthorized ?? true,
    }),
    lookup,
    ...PATIENT_CONNECT,
  }
  const proxies = { httpProxy: proxyFor('http'), httpsProxy: proxyFor('https') }
  const options = {
    ...limits,
    ...proxies,
    connect: tls,
    requestTls: tls,
    proxyTls: tls,
    clientFactory: poolToProxy,
  }
  const tunnelling = new EnvHttpProxyAgent(options)
  if (!proxies.httpProxy) return tunnelling
  const handingOver = new EnvHttpProxyAgent({
    ...options,
    proxyTunnel: false,
    // undici would make the pool for such requests without the limits.
    factory: (origin, given) => new Pool(origin, { ...limits, ...given }),
  })
  return tunnelling.compose(handingOverTo(handingOver))
}

export const needsTls = (url: URL): boolean => url.protocol === 'https:' || /^https:/i.test(proxyFor('http'))
