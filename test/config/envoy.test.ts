// Limits in Envoy's config that a test could reach only by waiting long, or by filling its memory.

import { expect, test } from 'vitest'
import { buildResources, staticBootstrap } from '../../src/envoy/config/resources.ts'
import { makeCertificate } from '../support/certificates.ts'
import { load } from '../support/config.ts'

const ROUTE = {
  from: 'https://app.example',
  to: 'http://inner:81',
  allow_public_unauthenticated_access: true,
}
const ADDRESS = { host: '127.0.0.1', port: 1 }
const { cert, key } = await makeCertificate({ names: ['app.example'] })

function envoyFor(settings, route) {
  const { config } = load({ ...settings, routes: [{ ...ROUTE, ...route }] })
  const pair = { certificate: { text: cert }, key: { text: key } }
  const bootstrap = staticBootstrap(
    buildResources(config, [pair], { extAuthz: ADDRESS, httpService: ADDRESS }),
  )
  const [chain] = bootstrap.static_resources.listeners[0].filter_chains
  const manager = chain.filters[0].typed_config
  const own = manager.route_config.virtual_hosts.flatMap(({ routes }) => routes).find(({ name }) => name)
  return {
    bootstrap,
    chain,
    manager,
    rewrites: Object.values(own.metadata?.filter_metadata['envoy.filters.http.lua'] ?? {})
      .flatMap((text = '') => [...text.matchAll(/(.*)\n(.*)\n(.*)\n/g)])
      .map(([, header, prefix, value]) => ({ header, prefix, value })),
  }
}

test('a handshake has a limit, and headers one unless timeout_read says otherwise', () => {
  const limitUnder = (settings) => envoyFor(settings).manager.request_headers_timeout
  expect([
    limitUnder({}),
    limitUnder({ timeout_read: '2m' }),
    envoyFor().chain.transport_socket_connect_timeout,
  ]).toEqual(['30s', '0s', '30s'])
})

test('a full heap stops new requests', () => {
  const { actions } = envoyFor().bootstrap.overload_manager
  expect(actions.map(({ name }) => name)).toContain('envoy.overload_actions.stop_accepting_requests')
})

test('an upgrade that the operator allows is not ignored', () => {
  const { ignore_http_11_upgrade } = envoyFor({ allow_upgrades: ['TLS/1.2'] }).manager.http_protocol_options
  expect(ignore_http_11_upgrade.map(({ prefix }) => prefix)).toEqual(['http/', 'h2'])
})

test.each([
  [{}, ['http://inner:81/', 'https://inner:81/']],
  [{ rewrite_response_headers: [{ header: 'Location', prefix: 'a' }] }, ['a']],
  [{ from: 'https://*.example' }, []],
  [{ regex_rewrite_pattern: 'a' }, []],
  [{ to: 'http://inner:81/base' }, []],
  [{ path: '/a', prefix_rewrite: '/b/' }, []],
  [{ preserve_host_header: true }, []],
  [{ preserve_host_header: true, from: 'https://app.example:8443' }, ['http://app.example:8443/']],
])('with %j, redirects that start with %j are rewritten', (route, prefixes) => {
  expect(envoyFor({}, route).rewrites.map(({ prefix }) => prefix)).toEqual(prefixes)
})
