// One CONNECT, on a connection of its own. HTTP/2 is preferred, since only there does Envoy keep a half-closed tunnel open.

import { once } from 'node:events'
import { request as requestHttp1 } from 'node:http'
import { connect as connectHttp2, constants } from 'node:http2'
import { connect as connectTcp, isIP, type Socket } from 'node:net'
import { unescape as percentDecode } from 'node:querystring'
import type { Duplex, Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type ConnectionOptions, connect as connectTls, TLSSocket } from 'node:tls'
import { SECOND_MS, withTimeout } from '../../common/clock.ts'
import { bareHost, portOf } from '../../common/hosts.ts'
import { MIB } from '../../common/memory.ts'
import { lookup, PATIENT_CONNECT } from '../../http/lookup.ts'
import { proxyTo } from '../../http/proxy-variables.ts'

const TIMEOUT_MS = 30 * SECOND_MS
/** Keeps a NAT from forgetting an idle tunnel. */
const KEEP_ALIVE_MS = 30 * SECOND_MS
const WINDOW_BYTES = 4 * MIB
const MAX_REFUSAL_BYTES = 16 * 1024

export type Outcome =
  | { kind: 'open'; stream: Duplex; keepsHalfClose: boolean }
  | { kind: 'refused'; status: number; body: string }

export interface Dialled {
  url: URL
  tls: ConnectionOptions
  /** Set once a server without TLS has turned out not to speak HTTP/2. */
  lacksHttp2?: boolean
}

type Headers = Record<string, string>

export async function connect(dialled: Dialled, target: string, headers: Headers): Promise<Outcome> {
  const sockets: Socket[] = []
  const attempt = async (): Promise<Outcome> => {
    const socket = await dial(dialled, sockets)
    if (socket instanceof TLSSocket) {
      return (socket.alpnProtocol === 'h2' ? overHttp2 : overHttp1)(socket, target, headers)
    }
    if (dialled.lacksHttp2) return overHttp1(socket, target, headers)
    return overHttp2(socket, target, headers).catch(async () => {
      socket.destroy()
      const outcome = await overHttp1(await dial(dialled, sockets), target, headers)
      dialled.lacksHttp2 = true
      return outcome
    })
  }
  let outcome: Outcome | undefined
  try {
    outcome = await withTimeout(TIMEOUT_MS, attempt(), () => {
      throw new Error('it did not answer within 30 seconds')
    })
    return outcome
  } finally {
    if (outcome?.kind !== 'open') {
      // This still runs inside the socket's read. Node may free a TLS socket that is destroyed there, and then go on
      // reading from whichever one takes its place in memory.
      await nextTurn()
      for (const socket of sockets) socket.destroy()
    }
  }
}

/** `sockets` collects what is opened, for the caller to close. */
async function dial({ url, tls }: Dialled, sockets: Socket[]): Promise<Socket> {
  const keep = <T extends Socket>(socket: T): T => {
    sockets.push(socket.on('error', () => {}))
    return socket
  }
  async function secured(socket: Socket, { protocol, hostname }: URL, ALPNProtocols: string[]) {
    if (protocol !== 'https:') return socket
    const host = bareHost(hostname)
    const secure = keep(
      connectTls({ ...tls, socket, host, servername: isIP(host) ? '' : host, ALPNProtocols }),
    )
    await once(secure, 'secureConnect')
    return secure
  }
  const proxy = proxyTo(url)
  const first = proxy ?? url
  let socket = keep(
    connectTcp({ host: bareHost(first.hostname), port: portOf(first), lookup, ...PATIENT_CONNECT }),
  )
  await once(socket.setNoDelay().setKeepAlive(true, KEEP_ALIVE_MS), 'connect')
  if (proxy) {
    const login =
      proxy.username && Buffer.from(percentDecode(`${proxy.username}:${proxy.password}`)).toString('base64')
    const headers = login ? { 'proxy-authorization': `Basic ${login}` } : undefined
    socket = await secured(socket, proxy, ['http/1.1'])
    const through = await overHttp1(socket, `${url.hostname}:${portOf(url)}`, headers ?? {})
    if (through.kind === 'refused') throw new Error(`the proxy answered ${through.status}`)
  }
  return secured(socket, url, ['h2', 'http/1.1'])
}

const isSuccess = (status: number): boolean => status >= 200 && status < 300

async function overHttp2(socket: Socket, target: string, headers: Headers): Promise<Outcome> {
  const session = connectHttp2('http://tunnel', {
    createConnection: () => socket,
    settings: { initialWindowSize: WINDOW_BYTES, enablePush: false },
  }).on('error', () => {})
  session.once('connect', () => session.destroyed || session.setLocalWindowSize(WINDOW_BYTES))
  const stream = session.request({ ':method': 'CONNECT', ':authority': target, ...headers })
  stream.on('error', () => {}).once('close', () => session.close())
  // Node reports a reset with no error code as an ordinary end, but the other direction is over too.
  stream.once('aborted', () => stream.close(constants.NGHTTP2_CANCEL))
  const [response] = await Promise.race([once(stream, 'response'), once(stream, 'close')])
  const status = Number(response?.[':status'])
  if (!status) throw new Error('it closed the connection')
  if (isSuccess(status)) return { kind: 'open', stream, keepsHalfClose: true }
  return { kind: 'refused', status, body: await readSome(stream) }
}

async function overHttp1(socket: Socket, target: string, headers: Headers): Promise<Outcome> {
  const request = requestHttp1({
    method: 'CONNECT',
    path: target,
    headers: { host: target, ...headers },
    createConnection: () => socket,
  })
  const [{ statusCode: status, headers: answer }, , head] = await once(request.end(), 'connect')
  if (head.length > 0) socket.unshift(head)
  if (isSuccess(status)) return { kind: 'open', stream: socket, keepsHalfClose: false }
  return { kind: 'refused', status, body: await readSome(socket, Number(answer['content-length']) || 0) }
}

async function readSome(stream: Readable, length = Infinity): Promise<string> {
  let bytes = Buffer.alloc(0)
  try {
    for await (const chunk of length > 0 ? stream.iterator({ destroyOnReturn: false }) : []) {
      bytes = Buffer.concat([bytes, chunk])
      if (bytes.length >= Math.min(length, MAX_REFUSAL_BYTES)) break
    }
  } catch {
    // The status says enough.
  }
  return bytes.toString()
}
