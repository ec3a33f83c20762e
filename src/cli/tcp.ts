// `limen tcp`, with the arguments of pomerium-cli's command of that name.

import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { type AddressInfo, createServer, type Socket } from 'node:net'
import { createSecureContext } from 'node:tls'
import { openInBrowser, printLoginUrl } from '../client/browser-login.ts'
import { printCode } from '../client/device-login.ts'
import { HostLogin } from '../client/host-login.ts'
import { type ClientTls, clientTls, systemFetch } from '../client/server-api.ts'
import { type OpenTunnel, openTunnel, splice } from '../client/tunnel/tunnel.ts'
import { describeError, errorFields, SetupError } from '../common/errors.ts'
import { isLoopback } from '../common/hosts.ts'
import { printable } from '../common/text.ts'
import { formatAddress } from '../config/schema/network-types.ts'
import { parseTunnelUrl } from '../http/tunnel-url.ts'
import { type ClientOptions, readText, urlOf } from './client-options.ts'
import { remark, UsageError } from './output.ts'

type Flag =
  | 'pomeriumUrl'
  | 'serviceAccount'
  | 'serviceAccountFile'
  | 'browserCmd'
  | 'alternateCaPath'
  | 'clientCert'
  | 'clientKey'

interface Options extends ClientOptions, Partial<Record<Flag, string>> {
  listen: string
  disableTlsVerification?: boolean
}

const CUT = 'The tunnel was cut, as it is when its session ends, or when it times out.'

export async function tcp(destination: string, options: Options): Promise<void> {
  const tunnel = parseTunnelUrl(destination.includes('://') ? destination : `tcp+https://${destination}`)
  if (!tunnel) {
    throw new UsageError(
      'That is not the address of a tunnel.',
      "Write it as db.example.com:5432, or as the route's tcp+https:// URL.",
    )
  }
  const url = urlOf(options.pomeriumUrl ?? tunnel.origin)
  const { ca, ...more } = tlsOf(options)
  const secureContext = contextOf(ca, more)
  const dialled = { url, tls: { secureContext, rejectUnauthorized: more.rejectUnauthorized } }
  const { browser, browserCmd, provider, serviceAccount, serviceAccountFile: tokenFile } = options
  const openBrowser = browser ? (link: string) => openInBrowser(link, browserCmd) : printLoginUrl
  const login = new HostLogin(
    url.origin,
    { path: tunnel.target, provider },
    { openBrowser, showCode: options.device ? printCode : undefined, fetch: systemFetch(ca, more) },
  )
  const token = () => serviceAccount ?? (tokenFile && readText(tokenFile, '--service-account-file').trim())
  const open = () => openTunnel(dialled, tunnel.target, token() || login)

  if (options.listen !== '-') return serve(options.listen, tunnel.target, open)
  const isWhole = await splice(process.stdin, process.stdout, await open())
  process.stdin.destroy()
  if (!isWhole) throw new SetupError(CUT, 'Run the command again.')
}

function tlsOf(options: Options): ClientTls & { ca: string } {
  const { caCert, alternateCaPath, clientCert, clientKey, disableTlsVerification } = options
  if (!clientCert !== !clientKey) {
    throw new UsageError('--client-cert and --client-key go together.', 'Give both, or neither.')
  }
  // pomerium-cli takes the PEM itself there, in base64.
  const decoded = caCert && !existsSync(caCert) ? Buffer.from(caCert, 'base64').toString() : ''
  const own = decoded.includes('-----BEGIN') ? decoded : caCert && readText(caCert, '--ca-cert')
  return {
    ca: [own, alternateCaPath && readText(alternateCaPath, '--alternate-ca-path')].filter(Boolean).join('\n'),
    cert: clientCert && readText(clientCert, '--client-cert'),
    key: clientKey && readText(clientKey, '--client-key'),
    rejectUnauthorized: !disableTlsVerification,
  }
}

function contextOf(ca: string, more: ClientTls) {
  try {
    return createSecureContext(clientTls(ca, more))
  } catch (error) {
    throw new SetupError(
      `The client certificate can't be used: ${describeError(error)}.`,
      'Give a PEM certificate and its key.',
    )
  }
}

/** Runs until a signal ends the process. A connection that fails does not stop the others. */
async function serve(address: string, target: string, open: () => Promise<OpenTunnel>): Promise<void> {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]:|([^:]*):)?(\d{1,5})$/.exec(address) ?? []
  if (port === undefined || Number(port) > 65535) {
    throw new UsageError(
      '--listen is not an address.',
      'Write it as 127.0.0.1:5432, or as - for standard input and output.',
    )
  }
  async function forward(local: Socket): Promise<void> {
    local.on('error', () => {})
    try {
      const tunnel = await open()
      if (local.destroyed) return void tunnel.stream.destroy()
      if (await splice(local, local, tunnel)) return void local.resume().destroySoon()
      if (!local.destroyed) remark(CUT)
    } catch (error) {
      remark(printable(Object.values(errorFields(error)).filter(Boolean).join(' ')))
    }
    // A reset, so that the program does not take what it has got for the whole.
    if (!local.destroyed) local.resetAndDestroy()
  }
  const server = createServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, forward)
  await once(
    server.listen(Number(port), bracketed ?? (plain === '' ? undefined : (plain ?? '127.0.0.1'))),
    'listening',
  ).catch((error) => {
    throw new SetupError(
      `Cannot listen on ${address}: ${describeError(error)}.`,
      'Give --listen another port.',
    )
  })
  const bound = server.address() as AddressInfo
  if (!isLoopback(bound.address) && bound.address !== '::1') {
    remark(
      'warning: anyone who can reach this port can use the tunnel as you. Listen on 127.0.0.1 to prevent that.',
    )
  }
  remark(`Listening on ${formatAddress({ host: bound.address, port: bound.port })}, for ${target}.`)
  await once(server, 'close')
}
