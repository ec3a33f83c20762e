import type { CheckServer } from '../authz/transports/check-server.ts'
import { REPLACES_HEADER } from '../http/envoy-contract.ts'
import type { Logger } from '../telemetry/log.ts'
import { makeRoomForGrpc } from './engine.ts'
import type { Runtime } from './runtime.ts'

export type Transport = 'grpc' | 'http'

/** One for each transport that is on. The other's modules are never loaded. */
export async function openCheckServers(runtime: Runtime, log: Logger): Promise<Map<Transport, CheckServer>> {
  const { config, isReady, openStreams } = runtime
  const servers = new Map<Transport, CheckServer>()
  if (config.ext_authz_address !== 'none') {
    makeRoomForGrpc()
    const { createGrpcServer } = await import('../authz/transports/grpc/server.ts')
    const { answerCheckRequest } = await import('../authz/transports/grpc/transport.ts')
    const check = runtime.checksBy(answerCheckRequest)
    // The `traceparent` among the request's own headers is the client's, and not Envoy's.
    const handlers: Parameters<typeof createGrpcServer>[1] = {
      check: (message, metadata) => check(message, () => metadata.get('traceparent')[0]?.toString()),
      isReady,
      openStreams,
    }
    servers.set('grpc', createGrpcServer(config, handlers))
  }
  if (config.forward_auth_address) servers.set('http', await openForwardAuth(runtime, log))
  return servers
}

async function openForwardAuth(runtime: Runtime, log: Logger): Promise<CheckServer> {
  const { createForwardAuthServer } = await import('../authz/transports/http/server.ts')
  const { answerForwardAuth, headersOf } = await import('../authz/transports/http/transport.ts')
  const check = runtime.checksBy(answerForwardAuth)
  let hasAllowed = false
  return createForwardAuthServer(async (incoming) => {
    const response = await check(incoming, () => headersOf(incoming).get('traceparent'))
    const isFirstAllow = !hasAllowed && response.status === 200
    hasAllowed ||= isFirstAllow
    if (isFirstAllow && headersOf(incoming).get(REPLACES_HEADER) === undefined) {
      const fix = 'Have it replace them all, and list them in X-Limen-Replaces; see docs/forward-auth.md.'
      log.warn(
        { fix },
        'the proxy does not say which headers it replaces, so credentials and forged ones may reach apps',
      )
    }
    return response
  })
}

export const closeAll = (servers: Map<Transport, CheckServer>): Promise<unknown> =>
  Promise.all([...servers.values()].map((server) => server.close()))
