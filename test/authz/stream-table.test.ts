import { EventEmitter, once } from 'node:events'
import { connect } from 'node:http2'
import { createServer } from 'node:net'
import { expect, onTestFinished, test, vi } from 'vitest'
import { createGrpcServer } from '../../src/authz/transports/grpc/server.ts'
import { stateOf } from '../../src/authz/transports/grpc/stream-table.ts'

const CHECK = {
  ':method': 'POST',
  ':path': '/envoy.service.auth.v3.Authorization/Check',
  'content-type': 'application/grpc',
}
const EMPTY_MESSAGE = Buffer.alloc(5)

async function connection() {
  const listening = vi.spyOn(EventEmitter.prototype, 'on')
  const server = createGrpcServer({}, { check: async () => Buffer.from('answer') })
  const listener = createServer({ pauseOnConnect: true }, server.accept).listen(0, '127.0.0.1')
  await once(listener, 'listening')
  const client = connect(`http://127.0.0.1:${listener.address().port}`)
  onTestFinished(() => {
    listening.mockRestore()
    client.destroy()
    listener.close()
  })
  await once(client, 'remoteSettings')
  const session = listening.mock.contexts.find((emitter) => emitter.constructor.name === 'ServerHttp2Session')
  const finish = async (call) => Buffer.concat(await call.end(EMPTY_MESSAGE).toArray()).toString()
  const tables = new Set()
  async function check(count) {
    for (let done = 0; done < count; done++) {
      await finish(client.request(CHECK))
      tables.add(stateOf(session).streams)
    }
  }
  return { client, finish, check, tables }
}

test("a connection's table of streams is renewed, and an open call is carried over", async () => {
  const { client, finish, check, tables } = await connection()
  const slow = client.request(CHECK)
  await check(200)
  expect(tables.size).toBe(4)
  expect([...tables].at(-1).has(slow.id)).toBe(true)
  expect(await finish(slow)).toContain('answer')
})

test('a table of many open streams is copied less often', async () => {
  const { client, check, tables } = await connection()
  for (let count = 0; count < 300; count++) client.request(CHECK).on('error', () => {})
  await check(200)
  expect(tables.size).toBeLessThan(3)
})

test('a Node that keeps its streams elsewhere is left alone', () => {
  expect([stateOf({}), stateOf({ [Symbol('state')]: { streams: [] } })]).toEqual([undefined, undefined])
})
