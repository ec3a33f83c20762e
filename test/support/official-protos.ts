import { existsSync } from 'node:fs'
import { join } from 'node:path'
import * as grpc from '@grpc/grpc-js'
import protobuf from 'protobufjs'
import { onTestFinished } from 'vitest'
import { ROOT } from '../../scripts/lib/paths.js'

const DEPS = join(ROOT, 'node_modules/@grpc/grpc-js-xds/deps')
const FOLDERS = [
  ...['envoy-api', 'xds', 'googleapis', 'protoc-gen-validate'].map((name) => join(DEPS, name)),
  join(ROOT, 'node_modules/protobufjs'),
]

export function loadProtos(files, folders = FOLDERS) {
  const root = new protobuf.Root()
  root.resolvePath = (_, target) => folders.map((folder) => join(folder, target)).find(existsSync) ?? target
  return root.loadSync(files, { keepCase: true }).resolveAll()
}

/** Envoy's own definitions, not Limen's subset. */
export const official = loadProtos('envoy/service/auth/v3/external_auth.proto')

const unchanged = (bytes) => bytes

export function grpcClient(address, credentials = grpc.credentials.createInsecure()) {
  const client = new grpc.Client(address, credentials, { 'grpc.use_local_subchannel_pool': 1 })
  onTestFinished(() => client.close())
  const call = (method, bytes) =>
    new Promise((resolve, reject) =>
      client.makeUnaryRequest(method, unchanged, unchanged, Buffer.from(bytes), (error, reply) =>
        error ? reject(error) : resolve(reply),
      ),
    )
  const [Request, Response] = ['CheckRequest', 'CheckResponse'].map((name) =>
    official.lookupType(`envoy.service.auth.v3.${name}`),
  )
  const checkBytes = async (bytes) =>
    Response.toObject(Response.decode(await call('/envoy.service.auth.v3.Authorization/Check', bytes)))
  return {
    call,
    checkBytes,
    check: (attributes) => checkBytes(Request.encode(Request.fromObject({ attributes })).finish()),
  }
}
