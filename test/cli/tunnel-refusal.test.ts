import { createServer, Socket } from 'node:net'
import { expect, onTestFinished, test, vi } from 'vitest'
import { serveOnLoopback } from '../../scripts/lib/processes.js'
import { connect } from '../../src/client/tunnel/connect.ts'

// Node may free a TLS socket too early if it is destroyed in the turn in which it was read.
test('a refused connection is closed in a later turn than its last read', async () => {
  const server = createServer((client) =>
    client
      .once('data', () => client.write('HTTP/1.1 403 No\r\ncontent-length: 2\r\n\r\nno'))
      .on('error', () => {}),
  )
  const { port, stop } = await serveOnLoopback(server)
  onTestFinished(stop)
  const { push, destroy } = Socket.prototype
  const [justRead, closings] = [new Set(), []]
  const spies = [
    vi.spyOn(Socket.prototype, 'push').mockImplementation(function (...args) {
      justRead.add(this)
      setImmediate(() => justRead.delete(this))
      return push.apply(this, args)
    }),
    vi.spyOn(Socket.prototype, 'destroy').mockImplementation(function (...args) {
      if (!this.destroyed && this.remotePort === port) closings.push(justRead.has(this) ? 'at once' : 'later')
      return destroy.apply(this, args)
    }),
  ]
  onTestFinished(() => void spies.map((spy) => spy.mockRestore()))
  const outcome = await connect(
    { url: new URL(`http://127.0.0.1:${port}`), tls: {}, lacksHttp2: true },
    'db:1',
    {},
  )
  expect([outcome, closings]).toEqual([{ kind: 'refused', status: 403, body: 'no' }, ['later']])
})
