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
    redirects: [
      ...(own.metadata?.filter_metadata['envoy.filters.http.lua'].redirects ?? '').matchAll(
        /(.*)\n(.*)\n.*\n.*\n/g,
      ),
    ].map(([, host, path]) => host + path),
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
  [{}, ['inner:81/']],
  [{ to: 'https://www.example' }, ['www.example/', 'www.example:443/']],
  [{ to: 'h2c://Inner:81' }, ['inner:81/']],
  [{ to: 'unix:///run/app.sock' }, ['localhost/']],
  [{ rewrite_response_headers: [{ header: 'Location', prefix: 'a' }] }, []],
  [{ from: 'https://*.example' }, []],
  [{ redirect: { host_redirect: 'inner:81' } }, []],
  [{ response: { status: 200, body: '' } }, []],
  [{ regex_rewrite_pattern: 'a' }, []],
  [{ to: 'http://inner:81/base' }, []],
  [{ path: '/a', prefix_rewrite: '/b/' }, []],
  [{ preserve_host_header: true, from: 'https://app.example:8443' }, ['inner:81/', 'app.example:8443/']],
  [{ preserve_host_header: true, from: 'http://app.example:8080' }, ['inner:81/']],
  [{ from: 'https://app.example:8443' }, ['inner:81/']],
  [{ from: 'https://inner', to: 'http://inner' }, ['inner/', 'inner:80/']],
  [{ preserve_host_header: true, from: 'https://inner', to: 'http://inner' }, ['inner:80/']],
  [{ to: 'h2c://App.Internal:81', preserve_host_header: true }, ['app.internal:81/']],
  [{ host_rewrite: 'Wiki.internal' }, ['inner:81/', 'wiki.internal/', 'wiki.internal:81/']],
  [{ host_rewrite: 'localhost:3000' }, ['inner:81/', 'localhost:3000/', 'localhost:81/']],
  [{ host_rewrite: 'localhost', to: 'unix:///run/app.sock' }, ['localhost/']],
  [{ host_rewrite: 'Wiki.internal', from: 'https://wiki.internal' }, ['inner:81/', 'wiki.internal:81/']],
])('with %j, redirects to %j are rewritten', (route, prefixes) => {
  expect(envoyFor({}, route).redirects).toEqual(prefixes)
})

test.each([
  ['inner', true],
  ['10.0.0.1', true],
  ['[fd00::1]', true],
  ['app.localhost', true],
  ['app.team.svc', true],
  ['app.team.svc.cluster.local', true],
  ['host.docker.internal', true],
  ['www.example', false],
  ['local.example', false],
  ['www.localnews.com', false],
  ['app.internal.', true],
])('whether a redirect to %s is rewritten for an app that gets another Host: %s', (host, isRewritten) => {
  for (const route of [{ preserve_host_header: true }, { host_rewrite: 'other.example' }]) {
    const { redirects } = envoyFor({}, { to: `http://${host}:81`, ...route })
    expect(redirects).toEqual(isRewritten ? [`${host}:81/`] : [])
  }
})
