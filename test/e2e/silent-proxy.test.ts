import http from 'node:http'
import { expect, onTestFinished, test, vi } from 'vitest'
import { serveOnLoopback } from '../../scripts/lib/processes.js'
import { explainFailure } from '../../src/acme/problem.ts'
import { readDirectory } from '../../src/acme/transport.ts'
import { createProviderFetch } from '../../src/idp/http.ts'

test('a proxy that never answers the request for a tunnel is given up on', async () => {
  const clients = []
  const { port, stop } = await serveOnLoopback(
    http.createServer().on('connect', (_, client) => clients.push(client)),
  )
  onTestFinished(() => {
    for (const client of clients) client.destroy()
    vi.unstubAllEnvs()
    return stop()
  })
  vi.stubEnv('https_proxy', `127.0.0.1:${port}`)
  vi.stubEnv('no_proxy', '')
  const authority = { directoryUrl: 'https://acme.invalid/', extraAuthorities: '' }
  const [ofProvider, ofAcme] = await Promise.all([
    createProviderFetch(undefined)('https://idp.invalid/').catch((error) => error),
    readDirectory(authority, new AbortController().signal).catch(explainFailure),
  ])
  expect(ofProvider.message).toMatch(/through the proxy .*within 8 seconds/)
  expect(ofAcme.error).toMatch(/through the proxy .*Timeout/)
})
