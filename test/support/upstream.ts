import http from 'node:http'
import https from 'node:https'
import { WebSocketServer } from 'ws'
import { serveOnLoopback } from '../../scripts/lib/processes.js'

/**
 * An app that answers with what it received, and echoes on WebSockets. The query may ask for a
 * `delay`, a `status` and a `header` ("name:value") in the answer.
 */
export async function startUpstream({ name = 'app', tls } = {}) {
  const seen = []
  const state = { status: 200 }
  const server = (tls ? https : http).createServer(
    { ...tls, maxHeaderSize: 256 * 1024 },
    (request, response) => {
      const { method, url, headers, rawHeaders, socket } = request
      const query = new URLSearchParams(url.split('?')[1])
      const peer = socket.getPeerCertificate?.().subjectaltname
      const echo = { upstream: name, method, url, headers, rawHeaders, peer, sni: socket.servername }
      seen.push(echo)
      for (const line of query.getAll('header')) response.appendHeader(...line.split(/:(.*)/, 2))
      response.statusCode = Number(query.get('status') ?? state.status)
      response.setHeader('content-type', 'application/json')
      request
        .resume()
        .on('end', () => setTimeout(() => response.end(JSON.stringify(echo)), Number(query.get('delay'))))
    },
  )
  server.keepAliveTimeout = 0
  new WebSocketServer({ server }).on('connection', (socket) =>
    socket.on('message', (data) => socket.send(`${data}`)),
  )
  const listener = await serveOnLoopback(server)
  return { ...listener, seen, state, url: `${tls ? 'https' : 'http'}://127.0.0.1:${listener.port}` }
}
