// Calls to a provider by way of a forward proxy. Only that proxy knows the provider's name.

import http from 'node:http'
import https from 'node:https'
import { connect } from 'node:net'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { freePort, serveOnLoopback } from '../../scripts/lib/processes.js'
import { explainFailure } from '../../src/acme/problem.ts'
import { readDirectory } from '../../src/acme/transport.ts'
import { ServerApi, systemFetch } from '../../src/client/server-api.ts'
import { describeError } from '../../src/common/errors.ts'
import { proxyTo } from '../../src/http/proxy-variables.ts'
import { createProviderFetch } from '../../src/idp/http.ts'
import { makeCertificate } from '../support/certificates.ts'

afterEach(() => vi.unstubAllEnvs())

function useProxy(name, value) {
  for (const each of Object.keys(process.env).filter((key) => /_proxy$/i.test(key)))
    vi.stubEnv(each, undefined)
  vi.stubEnv(name, value)
}

/** It refuses every tunnel, as Squid does to a port other than 443. */
async function startProxy(onRequest, { tunnelStatus = 403, tls, onTunnel = () => {} } = {}) {
  const server = (tls ? https : http).createServer({ ...tls }, onRequest)
  server.on('connect', (_, client) =>
    client.end(tunnelStatus === 'hang-up' ? '' : `HTTP/1.1 ${tunnelStatus} No\r\n\r\n`),
  )
  server.on('connect', onTunnel)
  const { port, stop } = await serveOnLoopback(server)
  onTestFinished(stop)
  return `127.0.0.1:${port}`
}

const failureOf = (url, authorities) => createProviderFetch(authorities)(url).catch((error) => error)

test('a request in plain HTTP is handed to a proxy that refuses a tunnel, with its password', async () => {
  const proxy = await startProxy(({ url, headers }, response) =>
    response.end(
      JSON.stringify([url, headers.host, headers['proxy-authorization'], headers['cache-control']]),
    ),
  )
  useProxy('http_proxy', `http://ann:p%40ss@${proxy}`)
  const response = await createProviderFetch(undefined)('http://idp.invalid:8080/keys?a=1')
  expect(await response.json()).toEqual([
    'http://idp.invalid:8080/keys?a=1',
    'idp.invalid:8080',
    `Basic ${btoa('ann:p@ss')}`,
    'no-cache',
  ])
})

test.each([403, 404, 502, 'hang-up'])('so is its body, after a %s', async (tunnelStatus) => {
  useProxy('http_proxy', await startProxy((request, response) => request.pipe(response), { tunnelStatus }))
  for (const fetch of [createProviderFetch(undefined), systemFetch(undefined)]) {
    expect(await (await fetch('http://idp.invalid/', { method: 'POST', body: 'a=1' })).text()).toBe('a=1')
  }
})

test('a password that was refused is not tried again', async () => {
  const onRequest = vi.fn((_, response) => response.end())
  useProxy('http_proxy', await startProxy(onRequest, { tunnelStatus: 407 }))
  expect((await failureOf('http://idp.invalid/')).message).toContain('407')
  expect(onRequest).not.toHaveBeenCalled()
})

test('a request for https is never handed over, and a tunnel is asked for once', async () => {
  const [onRequest, onTunnel] = [vi.fn((_, response) => response.end()), vi.fn()]
  useProxy('all_proxy', await startProxy(onRequest, { onTunnel }))
  expect((await failureOf('https://idp.invalid/')).message).toContain('403')
  expect([onRequest.mock.calls.length, onTunnel.mock.calls.length]).toEqual([0, 1])
})

/** It refuses everything but tunnels, which all lead to one server. */
async function startTunnelsTo(onRequest, tls) {
  const [, port] = (await startProxy(onRequest, { tls })).split(':')
  const server = http.createServer((_, response) => response.writeHead(405).end())
  server.on('connect', (_, client) => {
    client.write('HTTP/1.1 200 OK\r\n\r\n')
    const upstream = connect(Number(port), '127.0.0.1').on('error', () => {})
    client
      .on('error', () => {})
      .pipe(upstream)
      .pipe(client)
    onTestFinished(() => void [client, upstream].map((socket) => socket.destroy()))
  })
  const proxy = await serveOnLoopback(server)
  onTestFinished(proxy.stop)
  return `127.0.0.1:${proxy.port}`
}

test('a proxy that only tunnels serves for plain HTTP too', async () => {
  useProxy('http_proxy', await startTunnelsTo(({ url }, response) => response.end(url)))
  for (const fetch of [createProviderFetch(undefined), systemFetch(undefined)]) {
    expect(await (await fetch('http://idp.invalid/keys')).text()).toBe('/keys')
  }
})

test('a request that broke off in its tunnel is not sent again', async () => {
  useProxy('http_proxy', await startTunnelsTo(({ socket }) => socket.destroy()))
  expect((await failureOf('http://idp.invalid/')).message).toContain('other side closed')
})

test("a reply in TLS is the provider's own, whatever its type", async () => {
  const { pair } = await makeCertificate({ names: ['idp.invalid'] })
  const answer = ({ url }, response) => response.writeHead(Number(url.slice(1))).end()
  useProxy('http_proxy', await startTunnelsTo(answer, pair))
  expect((await failureOf('https://idp.invalid/403', pair.cert)).status).toBe(403)
  const { message, fix } = await failureOf('https://idp.invalid/500', pair.cert)
  expect([message, fix]).toEqual([expect.stringMatching(/invalid\/500: it answered 500$/), undefined])
})

test('the limit on a reply holds there too', async () => {
  useProxy('http_proxy', await startProxy((_, response) => response.end('x'.repeat(2_000_000))))
  expect((await failureOf('http://idp.invalid/')).message).toMatch(/exceeded max size/)
})

test.each([
  ['http', 'HTTP_PROXY', 403],
  ['http', 'http_proxy', 407],
  ['http', 'all_proxy', 502],
  ['https', 'HTTPS_PROXY', 403],
  ['https', 'https_proxy', 407],
  ['https', 'ALL_PROXY', 502],
  ['https', 'http_proxy', 403],
])('for %s, the proxy in %s is named when it answers %i', async (scheme, name, status) => {
  const proxy = await startProxy((_, response) => response.writeHead(status).end(), { tunnelStatus: status })
  useProxy(name, `http://ann:the-password@${proxy}`)
  const { message, fix } = await failureOf(`${scheme}://idp.invalid/`)
  expect(message).toMatch(new RegExp(`through the proxy ${proxy}: .*${status}`))
  expect(fix).toMatch(new RegExp(`in ${name}, .* idp.invalid`))
  expect(message + fix).not.toContain('the-password')
})

test("the provider's own refusal passes through", async () => {
  const refuse = (_, response) => response.writeHead(403, { 'content-type': 'application/json' }).end('{}')
  useProxy('http_proxy', await startProxy(refuse))
  expect((await createProviderFetch(undefined)('http://idp.invalid/')).status).toBe(403)
})

test('so does its own failure, without advice on the proxy', async () => {
  const fail = (_, response) => response.writeHead(500, { 'content-type': 'application/json' }).end('{}')
  useProxy('http_proxy', await startProxy(fail))
  expect(await failureOf('http://idp.invalid/')).toMatchObject({ dependency: 'provider', fix: undefined })
})

test.each([
  [403, { headers: { authorization: 'Bearer revoked' } }],
  [403, { method: 'POST', body: 'refresh_token=revoked' }],
  [404, {}],
])('so does a bare %i to %j', async (status, request) => {
  useProxy('http_proxy', await startProxy((_, response) => response.writeHead(status).end()))
  expect((await createProviderFetch(undefined)('http://idp.invalid/', request)).status).toBe(status)
})

test("a page that refuses a token is the proxy's, unless it has a challenge or came in a tunnel", async () => {
  const page = (more) => (_, response) =>
    response.writeHead(403, { 'content-type': 'text/html', ...more }).end('No')
  async function outcomeWith(proxy) {
    useProxy('http_proxy', await proxy)
    const request = { headers: { authorization: 'Bearer token' } }
    return createProviderFetch(undefined)('http://idp.invalid/', request).then(
      ({ status }) => status,
      ({ name }) => name,
    )
  }
  expect(await outcomeWith(startProxy(page()))).toBe('UnavailableError')
  expect(await outcomeWith(startProxy(page({ 'www-authenticate': 'Bearer' })))).toBe(403)
  expect(await outcomeWith(startTunnelsTo(page()))).toBe(403)
})

test.each([
  ['http', 403, 'text/html', /through the proxy .*a page came with status 403.* in http_proxy/],
  ['http', 503, 'text/html', /through the proxy .*a page came with status 503/],
  ['http', 404, 'text/html', /gave no login URL/],
  ['http', 403, 'application/json', /gave no login URL/],
  ['https', 403, 'text/html', /gave no login URL/],
  ['direct', 403, 'text/html', /gave no login URL/],
])('the client, by %s, explains a %i in %s', async (way, status, type, words) => {
  const answer = (_, response) => response.writeHead(status, { 'content-type': type }).end('{}')
  const { pair } = await makeCertificate({ names: ['app.invalid'] })
  const server = await (way === 'https' ? startTunnelsTo(answer, pair) : startProxy(answer))
  useProxy('http_proxy', way === 'direct' ? '' : server)
  const api = new ServerApi(
    way === 'direct' ? `http://${server}` : `${way}://app.invalid`,
    systemFetch(pair.cert),
  )
  const { message, fix } = await api.loginUrl('http://localhost/').catch((error) => error)
  expect(`${message} ${fix}`).toMatch(words)
})

test.each([
  ['10.0.0.0/8', 'http://10.1.2.3:81', true],
  ['10.0.0.0/8', 'http://11.1.2.3', false],
  ['10.0.0.0/8', 'http://ten.example', false],
  ['10.0.0.0/33', 'http://10.0.0.0', false],
  ['::/0', 'http://10.0.0.1', false],
  ['fd00::/8', 'http://[fd00::1]', true],
  ['::1', 'http://[::1]', true],
  ['[::1]:81', 'http://[::1]:81', true],
  ['a.example, localhost.', 'http://localhost', true],
  ['.example', 'http://app.example.', true],
  ['example:81', 'http://app.example', false],
  ['ample', 'http://app.example', false],
  ['a.example,*', 'http://app.example', true],
])('whether no_proxy=%s exempts %s: %s', (exemptions, url, isExempt) => {
  useProxy('http_proxy', 'proxy.invalid')
  vi.stubEnv('no_proxy', exemptions)
  expect(proxyTo(new URL(url)) === undefined).toBe(isExempt)
})

test('a request to an address in such a range goes straight there', async () => {
  const provider = await startProxy((_, response) => response.end())
  useProxy('http_proxy', `127.0.0.1:${await freePort()}`)
  vi.stubEnv('no_proxy', '127.0.0.0/8')
  expect((await createProviderFetch(undefined)(`http://${provider}/`)).status).toBe(200)
})

test('without a proxy, so does its page', async () => {
  const provider = await startProxy((_, response) => response.writeHead(403).end())
  useProxy('http_proxy', '')
  expect((await createProviderFetch(undefined)(`http://${provider}/`)).status).toBe(403)
})

test('a proxy that is down is named, for an ACME authority too', async () => {
  const proxy = `127.0.0.1:${await freePort()}`
  useProxy('all_proxy', proxy)
  const settings = { directoryUrl: 'https://acme.invalid/', extraAuthorities: '' }
  const ofAcme = await readDirectory(settings, new AbortController().signal).catch(explainFailure)
  const { message, fix } = await failureOf('https://idp.invalid/')
  for (const text of [`${message} ${fix}`, `${ofAcme.error} ${ofAcme.fix}`]) {
    expect(text).toMatch(new RegExp(`through the proxy ${proxy}: .*ECONNREFUSED.* in all_proxy`))
  }
})

test('https:// for a plain proxy is told in one line, and with no warning from Node', async () => {
  useProxy('https_proxy', `https://${await startProxy()}`)
  const warn = vi.spyOn(process, 'emitWarning')
  onTestFinished(() => warn.mockRestore())
  const { message, fix } = await failureOf('https://idp.invalid/')
  expect(message).toMatch(/through the proxy [\d.:]+: SSL routines: [a-z ]+$/)
  expect([fix, warn.mock.calls]).toEqual([expect.stringContaining('scheme, address and password'), []])
})

test('a proxy at an IP address is verified, and an authority that is not trusted has its own fix', async () => {
  const authority = await makeCertificate()
  const [right, wrong] = await Promise.all(
    ['127.0.0.1', 'other.invalid'].map(async (name) => {
      const { pair } = await makeCertificate({ names: [name], issuer: authority })
      return startProxy(undefined, { tls: pair })
    }),
  )
  useProxy('https_proxy', `https://${right}`)
  expect((await failureOf('https://idp.invalid/', authority.pair.cert)).message).toContain('403')
  expect((await failureOf('https://idp.invalid/')).fix).toContain('certificate_authority_file')
  const settings = { directoryUrl: 'https://acme.invalid/', extraAuthorities: '' }
  const ofAcme = await readDirectory(settings, new AbortController().signal).catch(explainFailure)
  expect(ofAcme.fix).toContain('autocert_trusted_ca_file')
  useProxy('https_proxy', `https://${wrong}`)
  expect((await failureOf('https://idp.invalid/', authority.pair.cert)).message).toContain('does not match')
})

test("only a message of OpenSSL's own size is taken for one, so a long one costs little", () => {
  const text = `${'A'.repeat(33)}:error:0A00010B:SSL routines::wrong version number:file.c:1:`
  expect([text, text.slice(1)].map((each) => describeError(new Error(each)))).toEqual([
    text,
    'SSL routines: wrong version number',
  ])
})
