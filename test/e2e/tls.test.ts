import { X509Certificate } from 'node:crypto'
import { describe, expect, onTestFinished, test } from 'vitest'
import { request } from '../../scripts/lib/agent.js'
import { makeCertificate, makeRevocationList } from '../support/certificates.ts'
import { useStack } from '../support/stack.ts'
import { startUpstream } from '../support/upstream.ts'

const PUBLIC = { allow_public_unauthenticated_access: true }
const outcome = (pending) =>
  pending.then(
    ({ status }) => status,
    () => 'no handshake',
  )

describe('TLS to upstreams', () => {
  const stack = useStack(() => ({ routes: [] }))

  test('is verified unless the route says otherwise', async () => {
    const [authority, clientAuthority] = [await makeCertificate(), await makeCertificate()]
    const client = await makeCertificate({ names: ['proxy.example'], issuer: clientAuthority })
    const start = async (names, options) => {
      const upstream = await startUpstream({
        name: names[0],
        tls: { ...(await makeCertificate({ names, issuer: authority })).pair, ...options },
      })
      onTestFinished(upstream.stop)
      return upstream
    }
    const [byAddress, byName] = [await start(['127.0.0.1']), await start(['localhost', 'inner.example'])]
    const mutual = await start(['127.0.0.1'], { ca: clientAuthority.cert, requestCert: true })
    const trusting = { tls_custom_ca_file: authority.certFile }
    const routes = {
      untrusted: [503, { to: byAddress.url }],
      skipped: [200, { to: byName.url, tls_skip_verify: true }],
      trusted: [200, { to: byAddress.url, tls_custom_ca: btoa(authority.cert) }],
      misnamed: [503, { to: byName.url, ...trusting }],
      renamed: [
        200,
        {
          to: byName.url,
          ...trusting,
          tls_server_name: 'wrong.example',
          tls_upstream_server_name: 'inner.example',
        },
      ],
      anonymous: [503, { to: mutual.url, ...trusting }],
      mutual: [
        200,
        {
          to: mutual.url,
          ...trusting,
          tls_client_cert_file: client.certFile,
          tls_client_key_file: client.keyFile,
        },
      ],
      several: [200, { to: [byAddress.url, `https://localhost:${byName.port}`], ...trusting }],
      mixed: [200, { to: [byAddress.url, stack.upstream.url], ...trusting }],
    }
    const config = Object.entries(routes).map(([name, [, route]]) => ({
      from: stack.url('app'),
      path: `/${name}`,
      ...PUBLIC,
      ...route,
    }))
    await stack.limen.reconfigure({ routes: config })
    for (const [name, [status]] of Object.entries(routes)) {
      for (let turn = 0; turn < 4; turn++)
        expect([name, (await stack.get('app', `/${name}`)).status]).toEqual([name, status])
    }
    expect((await stack.get('app', '/renamed')).json().sni).toBe('inner.example')
    expect((await stack.get('app', '/mutual')).json().peer).toBe('DNS:proxy.example')

    await stack.limen.reconfigure({ certificate_authority_file: authority.certFile })
    expect((await stack.get('app', '/untrusted')).status).toBe(200)
  })

  test('several certificates are chosen by SNI', async () => {
    const others = [
      await makeCertificate({ names: ['one.example'] }),
      await makeCertificate({ names: ['*.two.example'] }),
    ]
    await stack.limen.reconfigure({
      certificates: others.map(({ certFile, keyFile }) => ({ cert: certFile, key: keyFile })),
    })
    const namesAt = async (host) =>
      (await request(`https://${host}/ping`, { port: stack.port })).certificate.subjectaltname
    await expect.poll(() => namesAt('one.example')).toBe('DNS:one.example')
    expect(await namesAt('a.two.example')).toBe('DNS:*.two.example')
    expect(await namesAt('app.limen.localhost')).toContain('*.limen.localhost')
  })
})

describe.each(['standalone', 'printed'])('client certificates, %s', async (shape) => {
  const authority = await makeCertificate()
  const issue = (names, options) => makeCertificate({ names, issuer: authority, ...options })
  const intermediate = await issue([])
  const chained = await issue(['chained.example'], { issuer: intermediate })
  const [good, other, revoked] = [
    await issue(['good.example', 'ann@example.com']),
    await issue(['other.example']),
    await issue(['good.example']),
  ]
  const [expired, selfMade] = [
    await issue(['good.example'], { expired: true }),
    await makeCertificate({ names: ['good.example'] }),
  ]
  const mtls = { ca_file: authority.certFile, crl: await makeRevocationList(authority, revoked) }
  const needs = (client_certificate) => ({ allow: { or: [{ client_certificate }] } })

  const stack = useStack(
    ({ url }) => ({
      downstream_mtls: mtls,
      routes: [
        {
          from: url('app'),
          prefix: '/name',
          policy: needs({ san_dns: { ends_with: 'good.example' }, san_email: 'ann@example.com' }),
        },
        {
          from: url('app'),
          prefix: '/san',
          policy: {
            allow: {
              or: [{ client_certificate: { san_dns: 'good.example' } }, { source_principal: 'good.example' }],
            },
          },
        },
        {
          from: url('app'),
          prefix: '/pin',
          policy: needs({ fingerprint: [new X509Certificate(good.cert).fingerprint256] }),
        },
        {
          from: url('app'),
          ...PUBLIC,
          set_request_headers: {
            'x-cert': '$pomerium.client_cert_san_dns $pomerium.client_cert_fingerprint',
          },
        },
      ],
    }),
    { shape },
  )
  const statusWith = (certificate, path = '/') => outcome(stack.get('app', path, certificate?.pair))

  test('a missing, forged, expired or revoked one gets 495, except on reserved paths', async () => {
    expect(
      await Promise.all([good, undefined, selfMade, expired, revoked].map((each) => statusWith(each))),
    ).toEqual([200, 495, 495, 495, 495])
    expect(await statusWith(undefined, '/healthz')).toBe(200)
  })

  test('the criterion and the header variables see the certificate', async () => {
    for (const path of ['/name', '/pin'])
      expect([await statusWith(good, path), await statusWith(other, path)]).toEqual([200, 403])
    expect((await stack.get('app', '/', good.pair)).json().headers['x-cert']).toMatch(
      /^good\.example [0-9a-f]{64}$/,
    )
  })

  if (shape === 'standalone') {
    test('the chain, its names and the kind of enforcement can be set', async () => {
      const withChain = { pair: { cert: chained.cert + intermediate.cert, key: chained.key } }
      const enforce = (options) =>
        stack.limen.reconfigure({ downstream_mtls: { ca_file: authority.certFile, ...options } })
      await enforce({})
      await expect.poll(() => statusWith(revoked)).toBe(200)
      expect(await statusWith(withChain)).toBe(495)
      await enforce({ max_verify_depth: 2 })
      await expect.poll(() => statusWith(withChain)).toBe(200)

      await enforce({ match_subject_alt_names: [{ dns: 'good\\..*' }] })
      await expect.poll(() => statusWith(other)).toBe(495)
      expect(await statusWith(good)).toBe(200)

      await enforce({ enforcement: 'policy' })
      expect([
        await statusWith(undefined),
        await statusWith(good, '/san'),
        await statusWith(selfMade, '/san'),
      ]).toEqual([200, 200, 403])

      await enforce({ enforcement: 'reject_connection' })
      await expect.poll(() => statusWith(undefined)).toBe('no handshake')
      expect([await statusWith(selfMade), await statusWith(good)]).toEqual(['no handshake', 200])
    })
  }
})
