// Connects to each upstream as Envoy would, and asks for `HEAD /` to see that it speaks HTTP.

import { once } from 'node:events'
import { connect, isIP, type Socket } from 'node:net'
import { checkServerIdentity, connect as connectTls, TLSSocket } from 'node:tls'
import pLimit from 'p-limit'
import { SECOND_MS, withTimeout } from '../../common/clock.ts'
import { describeError, errorCode } from '../../common/errors.ts'
import type { Config, Route } from '../../config/config.ts'
import { writtenServerName } from '../../config/effective.ts'
import type { Upstream } from '../../config/schema/network-types.ts'
import { addressOf } from '../../envoy/config/clusters.ts'
import { lookup, PATIENT_CONNECT } from '../../http/lookup.ts'
import { trustedAuthorities } from '../../http/trust.ts'
import { judgeExpiry } from './certificates.ts'
import { broken, type Finding, ok, type Verdict, warning } from './finding.ts'

const TIMEOUT_MS = 5 * SECOND_MS
const AT_ONCE = 16
const HTTP2_GREETING = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0'
const SETTINGS_FRAME = 4

export function examineUpstreams(config: Config): Promise<Finding[]> {
  const distinct = new Map<string, [Route, Upstream]>()
  for (const route of config.routes.filter(
    ({ served, redirect, response }) => served && !redirect && !response,
  )) {
    const tls = [route.tls_skip_verify, route.tls_custom_ca, route.tls_client_cert, writtenServerName(route)]
    for (const upstream of route.to ?? []) {
      distinct.set(JSON.stringify([nameOf(upstream), tls]), [route, upstream])
    }
  }
  return pLimit(AT_ONCE).map([...distinct.values()], async ([route, upstream]) => ({
    check: 'upstream',
    ...(await tryUpstream(config, route, upstream)),
  }))
}

const nameOf = ({ url }: Upstream): string =>
  `${url.protocol}//${url.protocol === 'unix:' ? url.pathname : url.host}`

async function tryUpstream(config: Config, route: Route, upstream: Upstream): Promise<Verdict> {
  const name = nameOf(upstream)
  const socket = open(config, route, upstream).on('error', () => {})
  const within = <T>(work: Promise<T>) => withTimeout<T | undefined>(TIMEOUT_MS, work, () => undefined)
  try {
    if (!(await within(once(socket, socket instanceof TLSSocket ? 'secureConnect' : 'connect')))) {
      return broken(
        `${name} does not accept a connection within 5 seconds`,
        'Check its address, and any firewall.',
      )
    }
    // What it speaks is unknown, and some servers count a stranger's greeting as an attack.
    if (upstream.url.protocol === 'tcp:') return ok(`${name} accepts a connection`)
    const certificate =
      socket instanceof TLSSocket && !route.tls_skip_verify && socket.getPeerX509Certificate()
    const expiry = certificate && judgeExpiry(`the certificate of ${name}`, certificate)
    const speaksHttp2 =
      upstream.url.protocol === 'h2c:' || (socket instanceof TLSSocket && socket.alpnProtocol === 'h2')
    const host = upstream.url.host || 'localhost'
    const headers = `Host: ${host}\r\nUser-Agent: limen-doctor\r\nX-Forwarded-Proto: ${route.from.scheme}`
    socket.write(speaksHttp2 ? HTTP2_GREETING : `HEAD / HTTP/1.1\r\n${headers}\r\n\r\n`)
    const received = await within(Promise.race([once(socket, 'data'), once(socket, 'end')]))
    if (!received) {
      return warning(`${name} accepts a connection, but does not answer within 5 seconds`, 'Check the app.')
    }

    const [bytes = Buffer.alloc(0)] = received as Buffer[]
    const head = bytes.toString('latin1')
    const status = /^HTTP\/1\.[01] (\d{3})/.exec(head)?.[1]
    if (speaksHttp2 ? bytes[3] !== SETTINGS_FRAME : !status) {
      return broken(
        `${name} does not answer in ${speaksHttp2 ? 'HTTP/2' : 'HTTP'}`,
        'Check the scheme and the port in "to".',
      )
    }
    if (Number(status) >= 500 && status !== '501') {
      return warning(`${name} answers ${status}`, "See the app's log.")
    }
    if (redirectsToItself(head, host)) {
      return warning(
        `${name} redirects / to itself with https://, so a browser would go in circles`,
        'Have the app believe X-Forwarded-Proto, or stop it from insisting on HTTPS.',
      )
    }
    if (expiry && expiry.status !== 'ok') return expiry
    return ok(
      `${name} answers${status ? ` ${status}` : ''}${expiry ? `, and ${expiry.detail.replace(/^the certificate of \S+/, 'its certificate')}` : ''}`,
    )
  } catch (error) {
    const isTlsFault = /CERT|UNABLE_TO|SSL|TLS/.test(errorCode(error) ?? '')
    const fix = isTlsFault
      ? 'Check the scheme in "to", and tls_custom_ca_file, tls_upstream_server_name and tls_client_cert_file.'
      : 'Start the app, or correct the scheme and the address in "to".'
    return broken(`${name}: ${describeError(error)}`, fix)
  } finally {
    // Node may free a TLS socket too early if it is destroyed inside its own read.
    setImmediate(() => socket.destroy())
  }
}

function redirectsToItself(head: string, host: string): boolean {
  const target = URL.parse(/^location: *(https:\S+)/im.exec(head)?.[1] ?? '')
  return target?.href === new URL(`https://${host}/`).href
}

function open({ certificate_authority }: Config, route: Route, upstream: Upstream): Socket {
  const address = addressOf(upstream)
  if ('path' in address) return connect(address)
  const isLocalhost = upstream.url.hostname === 'localhost'
  const host = isLocalhost ? 'localhost' : address.host
  const target = {
    host,
    port: address.port,
    lookup: isLocalhost ? bothLoopbacks : lookup,
    ...PATIENT_CONNECT,
  }
  if (upstream.url.protocol !== 'https:') return connect(target)
  const name = writtenServerName(route) ?? host
  return connectTls({
    ...target,
    servername: isIP(name) ? undefined : name,
    checkServerIdentity: (_, certificate) => checkServerIdentity(name, certificate),
    rejectUnauthorized: !route.tls_skip_verify,
    ca: route.tls_custom_ca ?? trustedAuthorities(certificate_authority),
    allowPartialTrustChain: true,
    cert: route.tls_client_cert,
    key: route.tls_client_key,
    ALPNProtocols: ['http/1.1', 'h2'],
  })
}

/** Envoy tries both, whatever the hosts file says. */
const bothLoopbacks: typeof lookup = (_host, _options, callback) =>
  callback(null, [
    { address: '127.0.0.1', family: 4 },
    { address: '::1', family: 6 },
  ])
