import { generateKeyPairSync } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { decodeJwt, SignJWT, UnsecuredJWT } from 'jose'
import { describe, expect, test } from 'vitest'
import { scratchFolder } from '../../scripts/lib/processes.js'
import { UnavailableError } from '../../src/common/errors.ts'
import { TrustedIssuers } from '../../src/idp/trusted-issuers.ts'
import { isForMachines } from '../../src/policy/for-machines.ts'
import { all } from '../support/all.ts'
import { assemble, MINUTE_MS, SECOND_MS, START_MS } from '../support/assemble.ts'
import { IDP, load } from '../support/config.ts'

const [CI, OTHER] = ['https://ci.example', 'https://other.example']
const NOW = START_MS / SECOND_MS

function newKey(kid, alg = 'ES256') {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: `P-${alg.slice(2)}` })
  return { kid, alg, privateKey, jwk: { ...publicKey.export({ format: 'jwk' }), kid } }
}
const [KEY, OTHER_KEY, P384] = [newKey('first'), newKey('first'), newKey('p384', 'ES384')]

const tokenOf = (claims, { kid, alg, privateKey } = KEY) =>
  new SignJWT({ iss: CI, aud: 'limen', sub: 'job', exp: NOW + 3600, ...claims })
    .setProtectedHeader({ alg, kid })
    .sign(privateKey)

function setUp(route = { policy: { allow: { or: [{ provider: { in: ['ci', 'other'] } }] } } }) {
  const limen = assemble({
    identity_providers: {
      ci: { issuer: CI, audiences: ['limen'] },
      other: { issuer: OTHER, audiences: ['limen'], jwks_url: `${OTHER}/keys` },
    },
    bearer_token_format: 'jwt',
    pass_identity_headers: true,
    routes: [
      { from: 'https://app.example', prefix: '/ci', identity_providers: ['ci'], ...route },
      { from: 'https://app.example', ...route },
    ],
  })
  const documents = {
    [`${CI}/.well-known/openid-configuration`]: { issuer: CI, jwks_uri: `${CI}/keys` },
    [`${CI}/keys`]: { keys: [KEY.jwk, P384.jwk] },
    [`${OTHER}/keys`]: { keys: [OTHER_KEY.jwk] },
  }
  const fetched = []
  limen.fetch = async (url) => {
    fetched.push(url)
    if (!documents[url]) throw new UnavailableError('provider', 'it is down')
    return Response.json(documents[url])
  }
  const present = async (token, path = '/', headers = {}) =>
    limen.check({ path, headers: { authorization: `Bearer ${await token}`, ...headers } })
  return {
    ...limen,
    documents,
    fetched,
    present,
    statusOf: async (...request) => (await present(...request)).status,
  }
}

test('a good token is a machine with its own id and no groups, which the app is not given and the store never sees', async () => {
  const set_request_headers = {
    'x-copy': `\${pomerium.request.headers["authorization"]}`,
    'x-id': '$pomerium.id_token',
  }
  const { present, store } = setUp({ allowed_users: ['ci/job'], set_request_headers })
  const token = await tokenOf({ oid: 'else', email: 'job@example.com', name: 'Job', groups: ['admins'] })
  const { headers, removed } = await present(token)
  expect(decodeJwt(headers['x-pomerium-jwt-assertion'])).toMatchObject({
    sub: 'ci/job',
    provider: 'ci',
    email: 'job@example.com',
    name: 'Job',
    groups: [],
  })
  expect([
    removed.includes('authorization'),
    JSON.stringify(headers).includes(token),
    await all(store.scan('')),
  ]).toEqual([true, false, []])
})

test.each([
  [{ user: 'ci/job' }, 'allowed'],
  [{ provider: 'ci' }, 'allowed'],
  [{ 'claim/kubernetes.io.namespace': 'billing' }, 'allowed'],
  [{ 'claim/email': 'job@example.com' }, 'allowed'],
  [{ 'claim/email': 'job@example.com' }, 403, { email_verified: false }],
  [{ user: 'job' }, 403],
  [{ provider: 'default' }, 403],
  [{ authenticated_user: true }, 403],
  [{ email: 'job@example.com' }, 403],
  [{ domain: 'example.com' }, 403],
  [{ groups: 'admins' }, 403],
  [{ groups: { exclude: 'banned' } }, 403],
  [{ service_account: true }, 403],
  [{ device: { type: 'any' } }, 450],
])('the rule %j gives %s', async (criterion, status, more) => {
  const claims = {
    email: 'job@example.com',
    groups: ['admins'],
    'kubernetes.io': { namespace: 'billing' },
    ...more,
  }
  expect(await setUp({ policy: { allow: { or: [criterion] } } }).statusOf(tokenOf(claims))).toBe(status)
})

test('a step-up route admits it by provider, and not by a claim alone', async () => {
  const statusBy = (criterion) =>
    setUp({ acr_values: ['mfa'], policy: { allow: { or: [criterion] } } }).statusOf(tokenOf())
  expect([await statusBy({ provider: 'ci' }), await statusBy({ 'claim/sub': 'job' })]).toEqual([
    'allowed',
    403,
  ])
})

test('a Kubernetes API server is told its id, and never its email', async () => {
  const { present } = setUp({ allowed_users: ['ci/job'], kubernetes_service_account_token: 'limen' })
  expect((await present(tokenOf({ email: 'admin@example.com' }))).headers['impersonate-user']).toBe('ci/job')
})

test.each([
  ['"aud" claim value: "limen/"', () => tokenOf({ aud: 'limen/' })],
  ['"aud"', () => tokenOf({ aud: undefined })],
  ['"exp"', () => tokenOf({ exp: undefined })],
  ['expired', () => tokenOf({ exp: NOW })],
  ['"nbf"', () => tokenOf({ nbf: NOW + 61 })],
  ['no sub', () => tokenOf({ sub: '' })],
  ['no sub', () => tokenOf({ sub: 1 })],
  ['too long', () => tokenOf({ sub: 'x'.repeat(513), oid: 'short' })],
  ['16 KiB', () => tokenOf({ padding: 'x'.repeat(16_384) })],
  ['trusts: https://ci.example/', () => tokenOf({ iss: `${CI}/` })],
  ['signature', () => tokenOf({}, OTHER_KEY)],
  ['signature', () => tokenOf({ iss: OTHER })],
  ['"alg"', () => tokenOf({}, P384)],
  ['"alg"', () => tokenOf({}, { alg: 'HS256', privateKey: Buffer.from(JSON.stringify(KEY.jwk)) })],
  ['"alg"', () => new UnsecuredJWT({ iss: CI, aud: 'limen', sub: 'job', exp: NOW + 60 }).encode()],
  ['event', () => tokenOf({ events: {} })],
  ['bound', () => tokenOf({ cnf: { jkt: 'x' } })],
  ['not a JWT', () => 'opaque-token'],
])('a bad token gets 403, and the log says %s', async (reason, make) => {
  const { statusOf, logged } = setUp()
  const token = await make()
  expect(await statusOf(token, '/', { 'x-request-id': 'r1' })).toBe(403)
  expect(logged[0]).toMatchObject({ request_id: 'r1', error: expect.stringContaining(reason) })
  expect(JSON.stringify(logged)).not.toContain(token)
})

test("a route's list holds for a token that another route has cached", async () => {
  const { statusOf } = setUp()
  const token = await tokenOf({ iss: OTHER }, OTHER_KEY)
  expect([await statusOf(token), await statusOf(token, '/ci')]).toEqual(['allowed', 403])
})

test('a token with a session cookie gets 400, and none gets a login only if a person could pass', async () => {
  const forPeople = setUp({ allow_any_authenticated_user: true })
  const cookie = forPeople.cookieOf(await forPeople.signIn())
  const { status, headers } = await setUp().check()
  expect(await forPeople.statusOf(tokenOf(), '/', { cookie: `_pomerium_session_${'0'.repeat(16)}=x` })).toBe(
    400,
  )
  expect([await forPeople.statusOf(tokenOf(), '/', { cookie }), (await forPeople.check()).status]).toEqual([
    400, 302,
  ])
  expect([status, headers['www-authenticate']]).toEqual([401, 'Bearer'])
})

describe('the cache', () => {
  test('serves a warm token with the same assertion, up to the millisecond that it expires', async () => {
    const { present, time } = setUp()
    const token = await tokenOf({ exp: NOW + 30 })
    const { headers } = await present(token)
    time.nowMs += 30 * SECOND_MS - 1
    expect((await present(token)).headers).toEqual(headers)
    time.nowMs += 1
    expect((await present(token)).status).toBe(403)
  })

  test('lets go of a token whose key has been withdrawn', async () => {
    const { statusOf, time, documents } = setUp()
    const token = await tokenOf()
    expect(await statusOf(token)).toBe('allowed')
    documents[`${CI}/keys`] = { keys: [P384.jwk] }
    time.nowMs += 10 * MINUTE_MS
    await statusOf(tokenOf({ sub: 'another' }))
    await expect.poll(() => statusOf(token)).toBe(403)
  })
})

describe("an issuer's keys", () => {
  test('are fetched once in five seconds for unknown ids, which finds a new one', async () => {
    const { statusOf, fetched, documents, time } = setUp()
    const next = newKey('next')
    for (let count = 0; count < 20; count++) await statusOf(tokenOf({}, { ...next, kid: `unknown-${count}` }))
    expect(fetched.filter((url) => url.endsWith('/keys'))).toHaveLength(2)
    documents[`${CI}/keys`] = { keys: [next.jwk] }
    time.nowMs += 5 * SECOND_MS
    expect(await statusOf(tokenOf({}, next))).toBe('allowed')
  })

  test('outlast an outage and a reload; without any, its tokens get 503 and the others pass', async () => {
    const { statusOf, documents, time, reload } = setUp()
    await statusOf(tokenOf())
    for (const issuer of [CI, OTHER]) delete documents[`${issuer}/keys`]
    time.nowMs += 30 * MINUTE_MS
    await reload({})
    expect([await statusOf(tokenOf({ iss: OTHER }, OTHER_KEY)), await statusOf(tokenOf())]).toEqual([
      503,
      'allowed',
    ])
  })

  test('that are missing keep the token from a public app too', async () => {
    const { present, documents } = setUp({ allow_public_unauthenticated_access: true })
    delete documents[`${CI}/keys`]
    expect((await present(tokenOf())).removed).toContain('authorization')
  })

  test.each([{ issuer: OTHER }, { jwks_uri: 'http://ci.example/keys' }])(
    'are not taken from a document with %j',
    async (fields) => {
      const { statusOf, documents, fetched } = setUp()
      Object.assign(documents[`${CI}/.well-known/openid-configuration`], fields)
      expect([await statusOf(tokenOf()), fetched.length]).toEqual([500, 1])
    },
  )
})

describe('kubernetes:///', () => {
  const CLUSTER = 'https://kubernetes.default.svc.cluster.local'

  function inPod(issuer, environment) {
    const { config } = load(
      { identity_providers: { k8s: { issuer, audiences: ['limen'] } } },
      { environment },
    )
    const [serviceAccountFolder, calls, time] = [scratchFolder(), [], { nowMs: START_MS }]
    const fetchTrusting = (authorities) => async (url, request) => {
      calls.push({ url, authorities, ...request.headers })
      return Response.json({ keys: [KEY.jwk] })
    }
    const issuers = new TrustedIssuers({ fetchTrusting, clock: () => time.nowMs, serviceAccountFolder })
    const mount = (name, content) => writeFileSync(join(serviceAccountFolder, name), content)
    return {
      calls,
      time,
      mount,
      verify: async (claims) => issuers.verify(await tokenOf(claims), [...config.issuers.values()]),
    }
  }

  test.each([
    [
      'kubernetes:///',
      { KUBERNETES_SERVICE_HOST: '192.0.2.1', KUBERNETES_SERVICE_PORT: '6443' },
      '192.0.2.1:6443',
    ],
    [
      'kubernetes:///',
      { KUBERNETES_SERVICE_HOST: '2001:db8::1', KUBERNETES_SERVICE_PORT: '443' },
      '[2001:db8::1]:443',
    ],
    ['kubernetes://api.example:6443', { KUBERNETES_SERVICE_HOST: '192.0.2.1' }, 'api.example:6443'],
  ])("%s with %j asks the API server, with the pod's latest token", async (issuer, environment, address) => {
    const { calls, time, mount, verify } = inPod(issuer, environment)
    const podTokens = [await tokenOf({ iss: CLUSTER }), await tokenOf({ iss: CLUSTER, sub: 'renewed' })]
    mount('ca.crt', 'the authority')
    for (const token of podTokens) {
      mount('token', token)
      expect((await verify({ iss: CLUSTER })).issuer.name).toBe('k8s')
      time.nowMs += 11 * MINUTE_MS
    }
    await expect
      .poll(() => calls)
      .toEqual(
        podTokens.map((token) => ({
          url: `https://${address}/openid/v1/jwks`,
          authorities: 'the authority',
          accept: expect.stringContaining('application/jwk-set+json'),
          authorization: `Bearer ${token}`,
        })),
      )
    for (const iss of [issuer, CI])
      await expect(verify({ iss })).rejects.toThrow('not one that the route trusts')
  })

  test('says what is missing outside a pod', async () => {
    const { mount, verify, time } = inPod('kubernetes:///', {})
    await expect(verify({ iss: CLUSTER })).rejects.toMatchObject({
      message: expect.stringContaining('ENOENT'),
      fix: expect.stringContaining('pod'),
    })
    mount('token', await tokenOf({ iss: CLUSTER }))
    time.nowMs += SECOND_MS
    await expect(verify({ iss: CLUSTER })).rejects.toThrow('KUBERNETES_SERVICE_HOST is not set')
  })
})

test.each([1, 600])('a token that expired %i seconds ago is logged as that', async (seconds) => {
  const { present, logged } = setUp()
  await present(tokenOf({ exp: NOW - seconds }))
  expect(logged).toContainEqual(expect.objectContaining({ error: 'it has expired' }))
})

test.each([
  [{ allowed_users: ['ci/job'] }, 401],
  [{ allowed_users: ['ci/repo:acme@1/app@2'] }, 401],
  [{ allowed_users: Array.from({ length: 20 }, (_, index) => `other/${index}`) }, 401],
  [{ policy: { allow: { or: [{ user: { starts_with: 'ci/repo:acme/' } }] } } }, 401],
  [{ allowed_users: ['ci/job', 'ann@example.com'] }, 302],
  [{ allowed_users: ['team/ann'] }, 302],
  [{ policy: { allow: { or: [{ email: 'ci/bot@example.com' }] } } }, 302],
  [{ policy: { allow: { or: [{ user: { in: ['ci/job', 'u1'] } }] } } }, 302],
  [{ policy: { allow: { or: [{ user: { starts_with: 'ci' } }] } } }, 302],
  [{ policy: { allow: { or: [{ user: { not: 'ci/job' } }] } } }, 302],
  [{ policy: { allow: { not: [{ user: 'ci/job' }] } } }, 302],
])('with %j, a stranger in a browser gets %i', async (route, status) => {
  expect((await setUp(route).check({ headers: { accept: 'text/html' } })).status).toBe(status)
})

const JOB = { user: 'ci/job' }
const STAFF = { domain: 'example.com' }

test.each([
  [{ allow: { and: [JOB, { http_method: 'POST' }] } }, true],
  [{ allow: { or: [JOB, { cors_preflight: true }] } }, true],
  [{ allow: { nor: [{ authenticated_user: true }, { http_path: '/ui' }] } }, false],
  [
    [
      { allow: { or: [{ service_account: 'ci' }] } },
      { allow: { and: [{ http_path: '/up' }, { http_method: 'GET' }] } },
    ],
    true,
  ],
  [{ allow: { or: [JOB, { http_path: '/ui' }] }, deny: { or: [{ email: 'bob@example.com' }] } }, false],
  [{ allow: { or: [JOB, { service_account: 'ci' }] }, deny: { or: [{ source_ip: '10.0.0.0/8' }] } }, true],
  [[{ allow: { or: [JOB] } }, { allow: { and: [STAFF, { source_ip: '10.0.0.0/8' }] } }], false],
  [[{ allow: { or: [JOB] } }, { allow: { and: [STAFF, { http_path: { starts_with: '/ui' } }] } }], false],
  [{ allow: { or: [JOB, STAFF] }, deny: { and: [{ authenticated_user: true }, { http_path: '/' }] } }, false],
])('whether %j is for machines, whatever the request: %s', (policy, expected) => {
  const { config } = load({
    ...IDP,
    identity_providers: { ci: { issuer: CI, audiences: ['limen'] } },
    routes: [{ from: 'https://app.example', to: 'http://localhost', bearer_token_format: 'jwt', policy }],
  })
  expect(isForMachines(config.routes[0].policy)).toBe(expected)
})

// A pattern that failed at such a character would take quadratic time to do so.
test('a bearer token with a line separator in it is still a token, and is refused', async () => {
  const { statusOf } = setUp({ allow_any_authenticated_user: true })
  const headers = { accept: 'text/html' }
  expect(await statusOf('a\u2028b', '/', headers)).toBe(await statusOf('ab', '/', headers))
})

test("a workload's name in allowed_users admits no person who has it as their email", async () => {
  const { check, signIn, cookieOf } = setUp({ allowed_users: ['ci/bot@example.com', 'ann@example.com'] })
  const statusAs = async (email) =>
    (await check({ headers: { cookie: cookieOf(await signIn({ email })) } })).status
  expect([await statusAs('ann@example.com'), await statusAs('ci/bot@example.com')]).toEqual(['allowed', 403])
})

test.each([
  [[JOB], {}, /trusted issuer[^:]*: Bearer"\.$/],
  [[JOB], { authorization: 'Pomerium x' }, /trusted issuer[^:]*: Bearer"\.$/],
  [[{ service_account: true }], {}, /^This is for machines. Send a service account's token/],
  [[JOB, { service_account: true }], {}, /trusted issuer.* Or send a service account's/],
  [[JOB, { service_account: true }], { authorization: 'Pomerium x' }, /^The token was refused/],
])('under %j, a stranger with %j is told which token would help', async (or, headers, words) => {
  const { body } = await setUp({ policy: { allow: { or } } }).check({ method: 'POST', headers })
  expect(JSON.parse(body).message).toMatch(words)
})

test('where nobody can sign in, a rule on groups is for service accounts', async () => {
  const policy = { allow: { or: [JOB, { groups: { has: 'bots' } }] } }
  const { body } = await setUp({ login_providers: [], policy }).check({ method: 'POST' })
  expect(JSON.parse(body).message).toContain("Or send a service account's")
})
