import { existsSync } from 'node:fs'
import { createServer } from 'node:http'
import http2 from 'node:http2'
import { join } from 'node:path'
import pg from 'pg'
import { createClient } from 'redis'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Agent } from '../../scripts/lib/agent.js'
import { Limen, newSecret } from '../../scripts/lib/limen.js'
import { LIMEN } from '../../scripts/lib/paths.js'
import { freePort, launch, serveOnLoopback } from '../../scripts/lib/processes.js'
import { startPgBouncer, startPostgres, startRedis } from '../../scripts/lib/stores.js'
import { makeCertificate } from '../support/certificates.ts'
import { startScriptedProvider } from '../support/scripted-provider.ts'
import { MEMBERS, useStack } from '../support/stack.ts'
import { startUpstream } from '../support/upstream.ts'

const stack = useStack(({ url }) => ({
  routes: [
    { from: url('app'), name: 'app', policy: MEMBERS },
    {
      from: url('wiki'),
      name: 'wiki',
      policy: { allow: { and: [{ groups: 'staff' }, { 'claim/department': 'it' }] } },
    },
  ],
}))

async function started(starting) {
  const part = await starting
  onTestFinished(part.stop)
  return part
}

/** Examines the stack's config with these changes, in a folder where no Limen has run. */
async function examine(changes) {
  const limen = new Limen({ ...stack.limen.config, ...changes })
  const { status, stdout } = await limen.run('doctor', '--json')
  const { ok, findings } = JSON.parse(stdout)
  expect([ok, existsSync(join(limen.folder, 'data'))]).toEqual([status === 0, false])
  const lines = findings.map(({ status, check, detail, fix = '' }) => `${status} ${check}: ${detail} ${fix}`)
  return { status, lines, of: (check) => lines.filter((line) => line.includes(` ${check}: `)) }
}
const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern))

test('prints a line for each thing, beside a running Limen, and signs nobody in', async () => {
  const { status, stdout } = await stack.limen.run('doctor')
  const checks = stdout.split('\n').map((line) => /^(\w+) +(.*?) {2}/.exec(line)?.slice(1).join(' '))
  expect([status, checks.filter(Boolean)]).toEqual([
    0,
    [
      'ok config',
      'ok discovery',
      'ok keys',
      'ok clock',
      'ok client',
      'ok redirect URI',
      'ok store',
      'ok upstream',
      'warning certificate',
    ],
  ])
  expect(stdout).toMatch(/valid for 0 more days.*Fix: Renew it soon/)
  expect((await stack.limen.run('sessions', 'list', '--json')).stdout.trim()).toBe('[]')
})

describe('the provider', () => {
  test('needs a redirect URI only for a host that people can open', async () => {
    const redirectsWith = async (...or) => {
      const route = {
        from: 'https://deploy.limen.localhost',
        to: stack.upstream.url,
        bearer_token_format: 'jwt',
      }
      const issuer = stack.limen.config.idp_provider_url
      const { of } = await examine({
        authenticate_service_url: undefined,
        identity_providers: { ci: { issuer, audiences: ['deploy'] } },
        routes: [{ ...route, policy: { allow: { or: [{ provider: 'ci' }, ...or] } } }],
      })
      return of('redirect URI')
    }
    expect([await redirectsWith(), await redirectsWith({ domain: 'example.com' })]).toEqual([
      [],
      matching(/^broken/),
    ])
  })

  test.each([
    [{ idp_client_secret: 'wrong secret' }, /^broken client: limen is refused.*idp_client_secret/],
    [
      { authenticate_service_url: 'https://other.limen.localhost' },
      /^broken redirect URI: .*https:\/\/other.limen.localhost\/oauth2\/callback.*Register/,
    ],
    [{ idp_provider_url: 'http://127.0.0.1:1' }, /^broken discovery: .*ECONNREFUSED/],
    [{ routes: [{ from: 'nonsense' }] }, /^broken config: .*routes\[0\].from/],
  ])('with %j', async (changes, pattern) => {
    const { status, lines } = await examine(changes)
    expect([status, lines.filter((line) => line.startsWith('broken'))]).toEqual([1, matching(pattern)])
    expect(lines.join()).not.toContain('wrong secret')
  })

  test('is asked about the redirect URI of each host that signs in for itself', async () => {
    const routes = stack.routes(
      ['app', 'other', '*'].map((host) => ({ from: stack.url(host), policy: MEMBERS })),
    )
    expect((await examine({ authenticate_service_url: undefined, routes })).of('redirect URI')).toEqual(
      matching(/^ok/, /^broken/, /^unknown/),
    )
  })

  test.each([
    ['invalid_grant', 'No such code', /^unknown client: .*secret/],
    ['invalid_request', 'DPoP proof is missing', /^broken client: .*DPoP.*Stop requiring/],
    ['access_denied', 'Realm\x1b[2J not enabled', /^warning client: .*Realm\\u001b.* not enabled/],
  ])('that answers %s to any secret', async (error, error_description, pattern) => {
    const provider = await startScriptedProvider()
    provider.handlers['/token'] = () => Response.json({ error, error_description }, { status: 400 })
    expect((await examine({ idp_provider_url: provider.url })).of('client')).toEqual(matching(pattern))
  })

  test('with no keys, a wrong clock, a scope that it lacks and a better preset', async () => {
    const provider = await startScriptedProvider({ paths: { authorize: '/protocol/openid-connect/auth' } })
    const date = new Date(Date.now() - 300_000).toUTCString()
    Object.assign(provider.handlers, {
      '/.well-known/openid-configuration': () => Response.json(provider.metadata, { headers: { date } }),
      '/keys': () => ({ keys: [] }),
      '/token': () => Response.json({ error: 'invalid_request' }, { status: 400 }),
      '/protocol/openid-connect/auth': ({ params }) =>
        Response.redirect(`${params.redirect_uri}?error=invalid_scope`),
    })
    expect((await examine({ idp_provider_url: provider.url })).lines.slice(2, 7)).toEqual(
      matching(
        /^warning preset: .*keycloak/,
        /^broken keys/,
        /^broken clock: .*30\d seconds.*NTP/,
        /^warning client: .*invalid_request/,
        /^broken redirect URI: .*invalid_scope/,
      ),
    )
  })
})

test('each upstream is tried as Envoy would', async () => {
  const secure = await started(startUpstream({ tls: stack.certificate.pair }))
  const h2c = await started(serveOnLoopback(http2.createServer()))
  const failing = await started(serveOnLoopback(createServer((_, response) => response.writeHead(502).end())))
  const insisting = async (isSatisfied, path = '/') => {
    const server = createServer(({ headers }, response) =>
      response
        .writeHead(...(isSatisfied(headers) ? [200] : [301, { Location: `https://${headers.host}${path}` }]))
        .end(),
    )
    return `http://127.0.0.1:${(await started(serveOnLoopback(server))).port}`
  }
  const trusting = { tls_custom_ca_file: stack.authority.certFile }
  const cases = [
    [{ to: await insisting(() => false) }, /^warning .*circles.*X-Forwarded-Proto/],
    [{ to: await insisting((headers) => headers['x-forwarded-proto'] === 'https') }, /^ok .*200/],
    [{ to: await insisting(() => false, '/login') }, /^ok .*301/],
    [{ to: `http://localhost:${stack.upstream.port}` }, /^ok .*answers 200/],
    [{ to: `http://localhost:${await freePort()}` }, /^broken .*ECONNREFUSED.*Start the app/],
    [{ to: `http://127.0.0.1:${failing.port}` }, /^warning .*answers 502/],
    [{ to: `h2c://127.0.0.1:${h2c.port}` }, /^ok/],
    [{ to: `h2c://127.0.0.1:${stack.upstream.port}` }, /^broken .*HTTP\/2/],
    [{ to: `http://127.0.0.1:${secure.port}` }, /^broken .*scheme/],
    [{ to: `https://127.0.0.1:${stack.upstream.port}` }, /^broken .*scheme/],
    [{ to: `https://localhost:${secure.port}` }, /^broken .*tls_custom_ca_file/],
    [{ to: secure.url, ...trusting }, /^broken .*does not match/],
    [{ to: secure.url, tls_skip_verify: true }, /^ok/],
    [
      { to: secure.url, ...trusting, tls_upstream_server_name: 'a.limen.localhost' },
      /^warning .*certificate.*Renew/,
    ],
  ]
  const routes = cases.map(([route], index) => ({
    from: stack.url('app'),
    prefix: `/${index}/`,
    policy: MEMBERS,
    ...route,
  }))
  expect((await examine({ routes })).of('upstream')).toEqual(matching(...cases.map(([, pattern]) => pattern)))
})

test('a certificate that has expired, or names no route, is broken', async () => {
  const { certFile, keyFile } = await makeCertificate({
    names: ['app.limen.localhost', 'auth.limen.localhost'],
    expired: true,
  })
  expect(
    (await examine({ certificate_file: certFile, certificate_key_file: keyFile })).of('certificate'),
  ).toEqual(matching(/^broken .*expired on/, /^broken .*none is valid for wiki.limen.localhost/))
})

describe('a shared store', () => {
  const secrets = { shared_secret: newSecret(), cookie_secret: newSecret() }
  const storeLine = async ({ settings }) => (await examine({ ...secrets, ...settings })).of('store').join()

  test('PostgreSQL gets no table, and a pooler that drops notifications is named', async () => {
    const postgres = await started(startPostgres())
    expect(await storeLine(postgres)).toMatch(/^ok .*may create its tables/)
    const client = new pg.Client(postgres.settings.databroker_storage_connection_string).on('error', () => {})
    await client.connect()
    const count = async (from) => (await client.query(`SELECT 1 FROM ${from}`)).rowCount
    expect(await count("pg_tables WHERE tablename LIKE 'limen%'")).toBe(0)

    await new Limen({ ...stack.limen.config, ...secrets, ...postgres.settings }).run('sessions', 'list')
    expect([await storeLine(postgres), await count('limen_records')]).toEqual([
      expect.stringMatching(/^ok .*a write/),
      0,
    ])
    await client.end()
    expect(await storeLine(await started(startPgBouncer(postgres, 'transaction')))).toMatch(
      /^broken .*notifications.*session mode/,
    )
  })

  test('Redis is left empty, and is broken once it is gone', async () => {
    const redis = await started(startRedis())
    expect(await storeLine(redis)).toMatch(/^ok .*a write/)
    const client = await createClient({ url: redis.settings.databroker_storage_connection_string }).connect()
    expect(await client.keys('*')).toEqual([])
    client.destroy()
    await redis.stop()
    expect(await storeLine(redis)).toMatch(/^broken .*ECONNREFUSED/)
  })
})

describe('--login', () => {
  async function withLogin(...flags) {
    const command = launch(process.execPath, [
      LIMEN,
      'doctor',
      '--login',
      '--no-browser',
      ...flags,
      '-c',
      stack.limen.file,
    ])
    const url = await command.until(() => /https:\S+/.exec(command.stderr)?.[0])
    await new Agent('ann@example.com').visit(url)
    return { status: await command.exited, stdout: command.stdout }
  }

  test('shows the claims that arrived, those that are missing, and the routes that open', async () => {
    const { status, stdout } = await withLogin()
    expect(status).toBe(0)
    expect(stdout).toMatch(
      /warning +claim +a policy reads department[\s\S]*email: "ann@example.com"[\s\S]*allow +app[\s\S]*deny +wiki/,
    )
    expect(JSON.parse((await withLogin('--json')).stdout).login).toMatchObject({
      claims: { groups: ['staff'] },
      missing_claims: ['department'],
      routes: [
        { route: 'app', decision: 'allow' },
        { route: 'wiki', decision: 'deny' },
      ],
    })
  })

  const FOR_MACHINES = { allow: { or: [{ service_account: 'ci' }] }, deny: { or: [{ user: 'ann' }] } }

  test('tries a host for machines if there is no other', async () => {
    const from = `https://localhost:${await freePort()}`
    const routes = stack.routes([{ from, policy: FOR_MACHINES }])
    const { stdout } = await new Limen({ ...stack.limen.config, routes }).run('doctor', '--login')
    expect(stdout).toContain(`Cannot reach ${from}`)
  })

  test('picks a host that people can open', async () => {
    const [machines, people] = [`localhost:${await freePort()}`, `localhost:${await freePort()}`]
    const routes = stack.routes([
      { from: `https://${machines}`, policy: FOR_MACHINES },
      { from: `https://${people}`, policy: MEMBERS },
    ])
    const { stdout } = await new Limen({ ...stack.limen.config, routes }).run('doctor', '--login')
    expect(stdout).toContain(`Cannot reach https://${people}`)
  })

  test('says so if no Limen is running', async () => {
    const { status, stdout } = await stack.limen.run(
      'doctor',
      '--login',
      `https://localhost:${await freePort()}`,
    )
    expect([status, stdout]).toEqual([1, expect.stringMatching(/broken +login +Cannot reach/)])
  })
})
