import { createSecureContext, type SecureContextOptions } from 'node:tls'
import type { buildConnector } from 'undici'
import { SECOND_MS } from '../common/clock.ts'
import { Agent, Dispatcher, EnvHttpProxyAgent, Pool } from './agents.ts'
import { handingOverTo } from './hand-over.ts'
import { lookup, PATIENT_CONNECT } from './lookup.ts'
import { proxyFor, proxyTo } from './proxy-variables.ts'

/** As long as undici gives a connection. It would wait five minutes for a tunnel, and no signal ends that wait. */
const TUNNEL_TIMEOUT_MS = 10 * SECOND_MS

/** undici gives even an IP address as the proxy's name in TLS, which Node deprecates. Without one, it chooses well. */
function poolToProxy(origin: URL, options: object): Pool {
  const { connect } = options as { connect: buildConnector.connector }
  return new Pool(origin, {
    headersTimeout: TUNNEL_TIMEOUT_MS,
    connect: ({ servername: _, ...target }, done) => connect(target, done),
  })
}

/** Lets `proxyTo` choose the way, as undici knows no ranges in `no_proxy`. */
class ProxyingAgent extends Dispatcher {
  readonly #direct: Dispatcher
  readonly #proxied: Dispatcher
  readonly #handingOver: Dispatcher

  constructor(direct: Dispatcher, tunnelling: Dispatcher, handingOver: Dispatcher) {
    super()
    this.#direct = direct
    this.#proxied = tunnelling.compose(handingOverTo(handingOver))
    this.#handingOver = handingOver
  }

  override dispatch(request: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    return (proxyTo(new URL(request.origin ?? '')) ? this.#proxied : this.#direct).dispatch(request, handler)
  }

  override async destroy(): Promise<void> {
    await Promise.all([this.#direct, this.#proxied, this.#handingOver].map((agent) => agent.destroy()))
  }
}

/** Makes connections by way of the proxy variables. Servers and HTTPS proxies are verified with the same `trust`. */
export function outboundAgent(
  trust: (SecureContextOptions & { rejectUnauthorized?: boolean | undefined }) | undefined,
  limits: Pool.Options = {},
): Dispatcher {
  const tls = {
    ...(trust && {
      secureContext: createSecureContext(trust),
      rejectUnauthorized: trust.rejectUnauthorized ?? true,
    }),
    lookup,
    ...PATIENT_CONNECT,
  }
  const [httpProxy, httpsProxy] = [proxyFor('http'), proxyFor('https')]
  const direct = new Agent({ ...limits, connect: tls })
  if (!httpProxy && !httpsProxy) return direct
  const options = {
    ...limits,
    httpProxy,
    httpsProxy,
    noProxy: '',
    requestTls: tls,
    proxyTls: tls,
    clientFactory: poolToProxy,
  }
  const handingOver = new EnvHttpProxyAgent({
    ...options,
    proxyTunnel: false,
    // undici would make the pool for such requests without the limits.
    factory: (origin, given) => new Pool(origin, { ...limits, ...given }),
  })
  return new ProxyingAgent(direct, new EnvHttpProxyAgent(options), handingOver)
}
