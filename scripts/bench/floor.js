// The least that an authorizer on grpc-js can do: it decodes nothing and sends a constant allow.
import { Server, ServerCredentials } from '@grpc/grpc-js'

const ALLOW = Buffer.from([0x0a, 0x00])
const unchanged = (bytes) => bytes

const server = new Server({ 'grpc.enable_channelz': 0 })
server.register(
  '/envoy.service.auth.v3.Authorization/Check',
  (_, respond) => respond(null, ALLOW),
  unchanged,
  unchanged,
  'unary',
)
server.bindAsync(process.argv[2], ServerCredentials.createInsecure(), (error) => {
  if (error) throw error
})
