import { setTimeout as sleep } from 'node:timers/promises'
import { decodeJwt } from 'jose'
import pg from 'pg'
import { createClient } from 'redis'
import { afterAll, afterEach, describe, expect, onTestFinished, test } from 'vitest'
import { Agent, request } from '../../scripts/lib/agent.js'
import { Limen, newSecret } from '../../scripts/lib/limen.js'
import { eventually, freePort } from '../../scripts/lib/processes.js'
import { STORE_PASSWORD, STORE_SERVERS, startPgBouncer } from '../../scripts/lib/stores.js'
import { loadConfig } from '../../src/config/load.ts'
import { identityFor } from '../../src/server/dependencies.ts'
import { quietLog, startsAgain } from '../support/assemble.ts'
import { MEMBERS, useStack, withToken } from '../support/stack.ts'
import { open } from '../support/stores.ts'

const REFRESH = '/.pomerium/api/v1/refresh'

/** Ends only the connections that listen for changes. */
const DROP_SUBSCRIPTIONS = {
  async postgres(connectionString) {
    const client = new pg.Client({ connectionString })
    await client.connect()
    const { rowCount } = await client.query(
      "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'limen' AND query NOT LIKE '%limen_records%'",
    )
    await client.end()
    return rowCount
  },
  async redis(url) {
    const client = await createClient({ url }).connect()
    return client.sendCommand(['CLIENT', 'KILL', 'TYPE', 'pubsub']).finally(() => client.destroy())
  },
}

describe.each(['postgres', 'redis'])('two replicas on %s', (type) => {
  let store
  let second
  const stack = useStack(async ({ url }) => {
    store = await STORE_SERVERS[type]()
    return {
      ...store.settings,
      shared_secret: newSecret(),
      cookie_secret: newSecret(),
      routes: [
        { from: url('app'), prefix: '/public', allow_public_unauthenticated_access: true },
        { from: url('app'), prefix: '/device', policy: { allow: { and: [{ device: {} }] } } },
        { from: url('app'), policy: MEMBERS },
      ],
    }
  })
  afterAll(() => store.stop())
  afterEach(() => Object.assign(stack.provider.behaviour, { intercept: undefined, tokenSeconds: 3600 }))

  async function replica(settings) {
    const [port, metricsPort] = [await freePort(), await freePort()]
    const limen = new Limen({
      ...stack.limen.config,
      address: `127.0.0.1:${port}`,
      metrics_address: `127.0.0.1:${metricsPort}`,
      ...settings,
    })
    const readiness = async () => (await request(`http://127.0.0.1:${metricsPort}/readyz`)).status
    return { port, readiness, limen: stack.own(await limen.start()) }
  }
  const both = async () => {
    second ??= await replica()
    return [stack.port, second.port]
  }
  const statusAt = async (port, token, path = '/') =>
    (await stack.get('app', path, { port, ...withToken(token) })).status
  const everywhere = async (token) => Promise.all((await both()).map((port) => statusAt(port, token)))
  const refreshGrants = (since) =>
    stack.provider.requests.slice(since).filter(({ params }) => params?.grant_type === 'refresh_token')

  test('a login whose every step lands on the other replica works', async () => {
    const ports = await both()
    let turn = 0
    const agent = new Agent('ann@example.com', (url) =>
      url.startsWith('https:') ? { port: ports[turn++ % 2] } : {},
    )
    expect((await agent.visit(stack.url('app', '/x'))).json().url).toBe('/x')
    expect(await everywhere((await agent.tokens(stack.url('app'))).jwt)).toEqual([200, 200])
  })

  test("a sign-out and an operator's revocation reach a replica's warm cache", async () => {
    const [ann, bob] = [await stack.tokens(), await stack.tokens('bob@example.com')]
    expect([await everywhere(ann.jwt), await everywhere(bob.jwt)].flat()).toEqual([200, 200, 200, 200])
    await stack.get('app', '/.pomerium/sign_out', withToken(ann.jwt))
    await stack.limen.run('sessions', 'revoke', '--user', 'bob@example.com')
    await sleep(1000)
    expect([await everywhere(ann.jwt), await everywhere(bob.jwt)].flat()).toEqual([401, 401, 401, 401])
  })

  if (type === 'postgres') {
    test.each([
      ['session', 200, 0],
      ['transaction', 503, 1],
    ])(
      'behind PgBouncer in %s mode, a revocation counts at once and /readyz is %i',
      async (mode, ready, complaints) => {
        const pooler = await startPgBouncer(store, mode)
        onTestFinished(pooler.stop)
        const { port, readiness, limen } = await replica(pooler.settings)
        onTestFinished(() => limen.stop())
        const { jwt } = await stack.tokens()
        expect([await statusAt(port, jwt), await statusAt(port, jwt), await readiness()]).toEqual([
          200,
          200,
          ready,
        ])
        await stack.get('app', '/.pomerium/sign_out', withToken(jwt))
        await sleep(1000)
        expect([await statusAt(port, jwt), await readiness()]).toEqual([401, ready])
        expect(limen.logged('the session store does not deliver')).toMatchObject(
          Array(complaints).fill({ fix: expect.stringContaining('PgBouncer') }),
        )
      },
    )
  }

  test("a device's removal reaches every replica's warm cache", async () => {
    const { jwt } = await stack.tokens('owner@example.com')
    const { config } = loadConfig({ file: stack.limen.file, environment: {}, purpose: 'sidecar' })
    const { devices, sessions } = identityFor(config, { store: await open(config), log: quietLog })
    await devices.add({
      id: 'laptop',
      userId: 'owner@example.com',
      type: 'any',
      createdAtMs: 0,
      lastUsedAtMs: 0,
    })
    await sessions.update(decodeJwt(jwt).sid, (session) => ({ ...session, deviceIds: ['laptop'] }))
    const statuses = async () => Promise.all((await both()).map((port) => statusAt(port, jwt, '/device')))
    await expect.poll(statuses).toEqual([200, 200])
    await stack.limen.run('devices', 'revoke', 'laptop')
    await sleep(1000)
    expect(await statuses()).toEqual([401, 401])
  })

  test('a revocation while the subscription is lost is not missed', async () => {
    const [{ jwt }, bystander] = [await stack.tokens(), await stack.tokens()]
    await everywhere(jwt)
    expect(await DROP_SUBSCRIPTIONS[type](store.url)).toBeGreaterThanOrEqual(2)
    await stack.get('app', '/.pomerium/sign_out', withToken(jwt))
    await sleep(1000)
    expect([await everywhere(jwt), await everywhere(bystander.jwt)].flat()).toEqual([401, 401, 200, 200])
  })

  test('under a race, a login URL, a code and a refresh token each work once', async () => {
    const ports = await both()
    const race = (send) => Promise.all(Array.from({ length: 12 }, (_, index) => send(ports[index % 2])))
    const winners = (responses) =>
      responses.filter((each) => each.status === 302 && !startsAgain(each)).length
    const agent = await stack.signIn()

    const loginUrl = (await stack.get('app', '/.pomerium/api/v1/login?redirect_uri=http://localhost:9/')).body
    expect(winners(await race((port) => agent.request(loginUrl, { port })))).toBe(1)

    const other = new Agent('ann@example.com')
    const { location } = await other.visit(stack.url('app', '/'), { stopAt: '/.pomerium/callback/' })
    expect(winners(await race((port) => other.request(location, { port })))).toBe(1)

    const { refreshToken } = await stack.tokens()
    const since = stack.provider.requests.length
    const answers = await race((port) => stack.get('app', REFRESH, { port, ...withToken(refreshToken) }))
    expect(new Set(answers.map(({ status, body }) => status + body))).toEqual(
      new Set([`200${answers[0].body}`]),
    )
    expect(new Set(refreshGrants(since).map(({ status }) => status))).toEqual(new Set([200]))
  })

  test('fifty parallel requests and a provider that takes five seconds cause one refresh, and none fails', async () => {
    const ports = await both()
    stack.provider.behaviour.tokenSeconds = 2
    const { jwt } = await stack.tokens('slow@example.com')
    const since = stack.provider.requests.length
    Object.assign(stack.provider.behaviour, {
      tokenSeconds: 3600,
      intercept: ({ path }) => path === '/token' && sleep(5000),
    })
    await sleep(2100)
    const statuses = await Promise.all(
      Array.from({ length: 50 }, (_, index) => statusAt(ports[index % 2], jwt)),
    )
    await eventually(() => refreshGrants(since).length > 0)
    await sleep(1500)
    expect([new Set(statuses), await everywhere(jwt)]).toEqual([new Set([200]), [200, 200]])
    expect(stack.provider.requests.slice(since).filter(({ path }) => path === '/token')).toMatchObject([
      { status: 200 },
    ])
  })

  test('a lease holder that is killed is replaced', async () => {
    const doomed = await replica()
    const { jwt, refreshToken } = await stack.tokens('held@example.com')
    let held = false
    stack.provider.behaviour.intercept = async ({ path }) => {
      if (path !== '/token' || held) return false
      held = true
      return doomed.limen.process.exited.then(() => true)
    }
    const lost = stack.get('app', REFRESH, { port: doomed.port, ...withToken(refreshToken) }).catch(() => {})
    await eventually(() => held)
    await doomed.limen.stop('SIGKILL')
    await lost
    expect([
      (await stack.get('app', REFRESH, withToken(refreshToken))).status,
      await statusAt(stack.port, jwt),
    ]).toEqual([200, 200])
  })

  test.each([
    ['crashes', 'stop', 'start'],
    ['stops answering', 'freeze', 'thaw'],
  ])(
    'when the store %s: 503, public routes go on, and all recovers with nothing lost',
    async (_, fail, mend) => {
      const lenient = await replica({ store_outage_grace: '1h' })
      const [agent, cold, { jwt, refreshToken }] = [
        await stack.signIn(),
        await stack.tokens(),
        await stack.tokens(),
      ]
      expect([...(await everywhere(jwt)), await statusAt(lenient.port, jwt)]).toEqual([200, 200, 200])

      await store[fail]()
      try {
        await sleep(1000)
        expect([...(await everywhere(jwt)), await second.readiness()]).toEqual([503, 503, 503])
        expect((await agent.visit(stack.url('app', '/'))).status).toBe(503)
        expect((await new Agent('ann@example.com').visit(stack.url('app', '/'))).status).toBe(503)
        expect((await stack.get('app', REFRESH, withToken(refreshToken))).status).toBe(503)
        expect(await statusAt(stack.port, jwt, '/public')).toBe(200)
        expect([await statusAt(lenient.port, jwt), await statusAt(lenient.port, cold.jwt)]).toEqual([
          200, 503,
        ])
      } finally {
        await store[mend]()
      }
      await expect
        .poll(async () => [...(await everywhere(jwt)), await second.readiness()])
        .toEqual([200, 200, 200])
      expect((await agent.request(stack.url('app', '/'))).status).toBe(200)
      expect((await stack.get('app', REFRESH, withToken(refreshToken))).status).toBe(200)
      expect(stack.limen.process.output).not.toContain(STORE_PASSWORD)
      await lenient.limen.stop()
    },
  )

  test('a replica starts while the store is down, and joins when it is back', async () => {
    const { jwt } = await stack.tokens()
    await store.stop()
    const late = await replica()
    onTestFinished(() => late.limen.stop())
    const during = [await late.readiness(), await statusAt(late.port, jwt)]
    await store.start()
    expect(during).toEqual([503, 503])
    await expect.poll(() => statusAt(late.port, jwt)).toBe(200)
  })

  test('a wrong password, or generated secrets, stop the start with the fix', async () => {
    const serve = (changes) => new Limen({ ...stack.limen.config, ...changes }).run('serve')
    const refused = await serve({
      databroker_storage_connection_string: store.url.replace(STORE_PASSWORD, 'not-this-one'),
    })
    expect(refused).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/refused Limen[\s\S]*fix: Check databroker/),
    })
    expect(refused.stdout + refused.stderr).not.toContain('not-this-one')
    expect(await serve({ shared_secret: undefined })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('a shared store needs shared_secret'),
    })
  })
})
