import type { Http2Server } from 'node:http2'
import { type handleUnaryCall, type Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js'
import { MIB } from '../../../common/memory.ts'
import type { Config } from '../../../config/config.ts'
import { AuthorizationDefinition } from '../../../gen/envoy/service/auth/v3/external_auth.ts'
import {
  HealthCheckRequest,
  HealthCheckResponse,
  HealthDefinition,
  ServingStatus,
} from '../../../gen/grpc/health/v1/health.ts'
import { MAX_CHECKED_BODY_BYTES } from '../../../http/envoy-contract.ts'
import type { OpenStreams } from '../../streams/open-streams.ts'
import type { CheckServer } from '../check-server.ts'
import type { ProcessorCall } from './processor.ts'
import { renewStreamTable } from './stream-table.ts'

export type CallMetadata = Pick<Metadata, 'get'>

interface Handlers {
  check(message: Buffer, metadata: CallMetadata): Promise<Buffer>
  isReady(): boolean
  openStreams(): Promise<OpenStreams>
}

const PROCESS_METHOD = '/envoy.service.ext_proc.v3.ExternalProcessor/Process'

const ROOM_FOR_HEADERS = MIB

const unchanged = (bytes: Buffer): Buffer => bytes

export function createGrpcServer(config: Config, { check, isReady, openStreams }: Handlers): CheckServer {
  const server = new Server({
    'grpc.enable_channelz': 0,
    'grpc.max_receive_message_length': MAX_CHECKED_BODY_BYTES + ROOM_FOR_HEADERS,
  })
  // Envoy resets a check whose client has left. Node, from 22.10, can be told not to take that for an attack,
  // but grpc-js has no option for it.
  Object.assign(Reflect.get(server, 'commonServerOptions') ?? {}, {
    streamResetBurst: 2 ** 30,
    streamResetRate: 2 ** 30,
  })
  // Messages stay bytes here, so that a malformed one is denied and an encoded answer can be used again.
  const register = (service: string, method: string, handler: handleUnaryCall<Buffer, Buffer>) =>
    server.register(`/${service}/${method}`, handler, unchanged, unchanged, 'unary')

  register(AuthorizationDefinition.fullName, AuthorizationDefinition.methods.check.name, (call, respond) => {
    check(call.request, call.metadata).then((response) => respond(null, response), respond)
  })
  register(HealthDefinition.fullName, HealthDefinition.methods.check.name, (call, respond) => {
    const { service } = HealthCheckRequest.decode(call.request)
    if (service !== '' && service !== AuthorizationDefinition.fullName) {
      return respond({ code: status.NOT_FOUND })
    }
    const answer = { status: isReady() ? ServingStatus.SERVING : ServingStatus.NOT_SERVING }
    return respond(null, Buffer.from(HealthCheckResponse.encode(answer).finish()))
  })

  let streams: Promise<OpenStreams> | undefined
  const process = (call: ProcessorCall) => {
    streams ??= openStreams()
    // Many a Limen never sees a stream.
    Promise.all([import('./processor.ts'), streams]).then(
      ([{ ProcessedStream }, open]) => new ProcessedStream(call, open).listen(),
      () => call.emit('error', { code: status.INTERNAL }),
    )
  }
  server.register(PROCESS_METHOD, process, unchanged, unchanged, 'bidi')

  const injector = server.createConnectionInjector(credentials(config))
  const listeners: Map<Http2Server, unknown> = Reflect.get(server, 'http2Servers')
  for (const listener of listeners.keys()) listener.on('session', renewStreamTable)
  return {
    accept(connection) {
      injector.injectConnection(connection)
      // It was accepted paused, in case it had to go to another process.
      if (!config.extAuthzCertificate) connection.resume()
    },
    async close() {
      const finished = new Promise((resolve) => server.tryShutdown(resolve))
      ;(await streams)?.close()
      await finished
    },
  }
}

function credentials({
  extAuthzCertificate: pair,
  ext_authz_client_ca: clientCa,
}: Config): ServerCredentials {
  if (!pair) return ServerCredentials.createInsecure()
  const own = { cert_chain: Buffer.from(pair.certificate.text), private_key: Buffer.from(pair.key.text) }
  return ServerCredentials.createSsl(clientCa ? Buffer.from(clientCa) : null, [own], !!clientCa)
}
