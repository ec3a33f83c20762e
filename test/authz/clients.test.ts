// What each kind of client is told when it needs a login, and which of its headers reach the app.

import { describe, expect, test } from 'vitest'
import { tokenPrefix } from '../../src/crypto/token.ts'
import { assemble, memberRoute, TWO_APPS } from '../support/assemble.ts'

const [APP, WIKI] = ['https://app.example', 'https://wiki.example']
const HTML = { accept: 'text/html,*/*;q=0.8' }
const PAGE_LOAD = { ...HTML, 'upgrade-insecure-requests': '1' }
const GIT = { accept: '*/*', 'user-agent': 'git/2.39.5' }

const linkIn = ({ body }) => /href="([^"]*)">Sign in/i.exec(body)?.[1].replaceAll('&amp;', '&')
const targetOf = (link) => new URL(link).searchParams.get('pomerium_redirect_uri')
const basic = (text) => `Basic ${btoa(text)}`

describe.each(['/page', '/.pomerium/'])('a stranger at %s', (path) => {
  test.each([
    [{}, 302],
    [{ headers: { accept: 'image/*,*/*', 'sec-fetch-mode': 'no-cors' } }, 302],
    [{ headers: { ...PAGE_LOAD, 'sec-fetch-mode': 'same-origin' } }, 302],
    [{ headers: { ...HTML, 'sec-fetch-mode': 'same-origin' } }, 401],
    [{ headers: { ...PAGE_LOAD, 'sec-fetch-mode': 'cors' } }, 401],
    [{ headers: { 'user-agent': 'legit/1.0' } }, 302],
    [{ headers: GIT }, 401],
    [{ method: 'HEAD', headers: PAGE_LOAD }, 401],
  ])('%j gets %i', async (request, status) => {
    expect((await assemble().check({ path, ...request })).status).toBe(status)
  })
})

test.each(['POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS', 'PROPFIND'])(
  '%s gets a 401 that names the way in',
  async (method) => {
    const { status, headers, body } = await assemble().check({ method })
    expect([status, headers['www-authenticate'], headers['set-cookie']]).toEqual([401, 'Pomerium', undefined])
    expect(JSON.parse(body).login_url).toContain(`${APP}/.pomerium/login?`)
  },
)

describe('a 401 page', () => {
  test('for a form says that nothing was sent, and leads back to the page with the form', async () => {
    const limen = assemble(TWO_APPS)
    const agent = limen.browser()
    const refusal = await agent.request(`${APP}/save`, {
      method: 'POST',
      headers: { referer: `${APP}/edit?id=7` },
    })
    expect([refusal.status, refusal.headers['www-authenticate']]).toEqual([401, 'Pomerium'])
    expect(refusal.body).toMatch(/Nothing was sent[\s\S]*target="_blank"/)
    expect(await agent.visit(linkIn(refusal))).toMatchObject({ url: `${APP}/edit?id=7`, status: 'allowed' })
  })

  test.each([
    [
      'a page, to itself',
      { headers: { ...HTML, 'sec-fetch-mode': 'cors', referer: `${APP}/from` } },
      `${APP}/page`,
    ],
    [
      "another route's form, to that",
      { method: 'POST', headers: { ...HTML, referer: `${WIKI}/form` } },
      `${WIKI}/form`,
    ],
    [
      "another site's form, to no page",
      { method: 'POST', headers: { ...HTML, referer: 'https://evil.example/' } },
      null,
    ],
    ['a link that is too long, to no page', { path: `/${'x'.repeat(9000)}`, headers: HTML }, null],
    [
      "one of Limen's own",
      { path: '/.pomerium/', headers: { ...HTML, authorization: 'Pomerium x' } },
      `${APP}/.pomerium/`,
    ],
  ])('leads back from %s', async (_, request, target) => {
    expect(targetOf(linkIn(await assemble(TWO_APPS).check({ path: '/page', ...request })))).toBe(target)
  })

  const withRule = (rule) => assemble({ routes: [{ from: APP, policy: { allow: { or: [rule] } } }] })

  test('has a link on a route for machines too, but no button, and a program is sent to no login', async () => {
    const { check } = withRule({ service_account: 'ci' })
    const [page, json] = [await check({ headers: HTML }), await check({ method: 'POST' })]
    expect([targetOf(linkIn(page)), page.body.includes('class="button')]).toEqual([`${APP}/`, false])
    expect([json.status, JSON.parse(json.body).login_url]).toEqual([401, undefined])
    expect(page.body).toContain('<h1>For machines only</h1>')
  })

  test('tells a machine which header to use, or that its token was refused', async () => {
    const { check } = withRule({ service_account: 'ci' })
    const messageFor = async (authorization) =>
      JSON.parse((await check({ headers: { authorization } })).body).message
    expect([await messageFor('Bearer x'), await messageFor('Pomerium x')]).toEqual([
      expect.stringContaining('"Authorization: Pomerium TOKEN"'),
      expect.stringContaining('The token was refused'),
    ])
  })

  test('for a form that needs a device leads to proving it, and from there to the form', async () => {
    const { check, cookieOf, signIn } = withRule({ device: { type: 'any' } })
    const headers = { ...HTML, cookie: cookieOf(await signIn()), referer: `${APP}/edit` }
    const link = linkIn(await check({ method: 'POST', headers }))
    expect([new URL(link).pathname, targetOf(link)]).toEqual(['/.pomerium/webauthn', `${APP}/edit`])
  })
})

describe('the link to sign in', () => {
  const routes = [
    memberRoute('app', { prefix: '/ui/', depends_on: ['wiki.example'] }),
    memberRoute('app', { prefix: '/api/', idp_client_id: 'second' }),
    memberRoute('wiki', { idp_client_id: 'third' }),
  ]
  const loginFor = async (query) => {
    const limen = assemble({ ...TWO_APPS, routes })
    const idOf = (name) =>
      [...limen.config.idpClients.values()].find(({ clientId }) => clientId === name)?.id ?? ''
    const params = new URLSearchParams({
      pomerium_redirect_uri: query.target ?? '',
      pomerium_idp_id: idOf(query.client),
    })
    const { searchParams } = new URL((await limen.send(`${APP}/.pomerium/login?${params}`)).location)
    const client = limen.config.idpClients.get(searchParams.get('pomerium_idp_id')).clientId
    return [searchParams.get('pomerium_redirect_uri'), client, searchParams.get('pomerium_additional_hosts')]
  }

  test.each([
    [{}, [`${APP}/ui/`, 'limen', WIKI]],
    [{ target: 'https://evil.example/' }, [`${APP}/ui/`, 'limen', WIKI]],
    [{ target: '/api/x' }, [`${APP}/api/x`, 'second', null]],
    [{ target: `${WIKI}/api/x`, client: 'second' }, [`${WIKI}/api/x`, 'second', null]],
    [{ target: `${WIKI}/api/x`, client: 'third' }, [`${WIKI}/api/x`, 'limen', null]],
  ])('%j', async (query, login) => expect(await loginFor(query)).toEqual(login))
})

test.each([
  [true, WIKI, WIKI],
  [false, WIKI, undefined],
  [true, 'https://evil.example', undefined],
  [true, 'http://wiki.example', undefined],
  [true, 'https://wiki.example:8443', undefined],
  [true, 'null', undefined],
])(
  'with cors_allow_preflight: %s, a 401 for %s is readable by %s, and a 403 by nobody',
  async (cors, origin, reader) => {
    const routes = [memberRoute('app', { cors_allow_preflight: cors }), memberRoute('wiki')]
    const { check, signIn, cookieOf } = assemble({ routes })
    const headers = { ...HTML, origin, 'sec-fetch-mode': 'cors' }
    const cookie = cookieOf(await signIn({ email: 'eve@example.org' }))
    const replies = [await check({ headers }), await check({ headers: { ...headers, cookie } })]
    expect(replies.map(({ status, headers }) => [status, headers['access-control-allow-origin']])).toEqual([
      [401, reader],
      [403, undefined],
    ])
  },
)

describe('Basic authentication', () => {
  async function setUp() {
    const limen = assemble(TWO_APPS)
    const session = await limen.signIn()
    const { jwt, refresh_token } = await limen.services.programmatic.issue(session)
    const outcome = async (headers) => {
      const { status, removed } = await limen.check({ headers })
      return [status, removed?.includes('authorization')]
    }
    return { ...limen, jwt, refresh_token, cookie: limen.cookieOf(session), outcome }
  }

  test('is asked of git, in words that it shows', async () => {
    const { check } = assemble()
    expect(await check({ headers: GIT })).toMatchObject({
      headers: {
        'www-authenticate': expect.stringMatching(/^Basic realm=/),
        'content-type': expect.stringContaining('text/plain'),
      },
      body: expect.stringContaining('limen token'),
    })
    const lfs = await check({
      method: 'POST',
      headers: { 'user-agent': 'git-lfs/3.4', accept: 'application/vnd.git-lfs+json' },
    })
    expect([lfs.headers['www-authenticate'], JSON.parse(lfs.body).message]).toEqual([
      expect.stringMatching(/^Basic/),
      expect.stringContaining('limen token'),
    ])
  })

  test("carries Limen's token as the password or the user name, and then never reaches the app", async () => {
    const { jwt, outcome } = await setUp()
    for (const text of [`me:${jwt}`, `:${jwt}`, `${jwt}:`, `me:Pomerium-${jwt}`]) {
      expect(await outcome({ authorization: basic(text) })).toEqual(['allowed', true])
    }
    expect(await outcome({ authorization: basic(`me:${jwt}x`) })).toEqual([401, undefined])
    expect(await outcome({ authorization: `${basic('me:own')},${basic(`me:${jwt}`)}` })).toEqual([
      401,
      undefined,
    ])
  })

  test('opens nothing with a token of another kind, which no app sees either', async () => {
    const { refresh_token, cookie, outcome } = await setUp()
    const open = assemble({ routes: [{ from: APP, allow_public_unauthenticated_access: true }] })
    for (const token of [refresh_token, cookie.split('=')[1], `${tokenPrefix('authenticate-cookie')}a.b`]) {
      const headers = { authorization: basic(`me:${token}`) }
      expect([
        (await outcome(headers))[0],
        (await open.check({ headers })).removed.includes('authorization'),
      ]).toEqual([401, true])
    }
  })

  test("passes if it is the app's own", async () => {
    const { jwt, cookie, outcome } = await setUp()
    const authorization = basic('me:own password')
    expect(await outcome({ authorization, cookie })).toEqual(['allowed', false])
    expect(await outcome({ authorization, 'x-pomerium-authorization': jwt })).toEqual(['allowed', false])
    expect(await outcome({ authorization })).toEqual([302, undefined])
  })

  test("does not let a link's password sign a browser in", async () => {
    const { jwt, cookie, outcome } = await setUp()
    const authorization = basic(`me:${jwt}`)
    for (const browser of [
      { 'sec-fetch-site': 'cross-site' },
      { ...PAGE_LOAD, 'user-agent': 'Mozilla/5.0' },
    ]) {
      expect(await outcome({ authorization, ...browser })).toEqual([302, undefined])
      expect(await outcome({ authorization, cookie, ...browser })).toEqual(['allowed', true])
    }
  })
})

test('a header with an underscore passes, unless an app could take it for another', async () => {
  const twins = [
    'x_forwarded_for',
    'x-forwarded_host',
    'x.real.ip',
    'x_request_id',
    'content_length',
    'x_envoy_internal',
    'x_client',
  ]
  const headers = Object.fromEntries(
    [...twins, 'api_key', 'x-client', 'x-forwarded-for'].map((name) => [name, '1']),
  )
  const { check } = assemble({ routes: [{ from: APP, allow_public_unauthenticated_access: true }] })
  expect((await check({ headers })).removed.filter((name) => name in headers)).toEqual(twins)
})

test('a percent sign that starts no escape is judged as one that is escaped, and as what it could become', async () => {
  const closed = (match) => ({ from: APP, ...match, policy: { deny: { or: [{ accept: true }] } } })
  const routes = [closed({ path: '/a%.txt' }), closed({ path: '/b%25.txt' }), closed({ prefix: '/admin' })]
  const { check } = assemble({
    routes: [...routes, { from: APP, allow_public_unauthenticated_access: true }],
  })
  const paths = [
    '/a%.txt',
    '/a%25.txt',
    '/b%.txt',
    '/b%25.txt',
    '/%%36%31dmin',
    '/%6%31dmin',
    '/50%off',
    '/100%',
  ]
  const statuses = await Promise.all(paths.map(async (path) => (await check({ path })).status))
  expect(statuses).toEqual([403, 403, 403, 403, 403, 403, 'allowed', 'allowed'])
})

test('a 401 that another origin may read says that it varies by origin', async () => {
  const { check } = assemble({
    routes: [memberRoute('app', { cors_allow_preflight: true }), memberRoute('wiki')],
  })
  expect((await check({ method: 'PUT', headers: { origin: WIKI } })).headers.vary).toBe('origin')
})

test.each([
  [{ upgrade: 'websocket' }, {}, '3600000'],
  [{ accept: 'text/event-stream' }, {}, '3600000'],
  [{ accept: '*/*' }, {}, undefined],
  [{ upgrade: 'websocket' }, { timeout_write: '2h' }, '3600000'],
  [
    { upgrade: 'websocket' },
    { routes: [{ from: APP, allow_public_unauthenticated_access: true }] },
    undefined,
  ],
])('a request with %j under %j may stay open for %s ms', async (headers, settings, limit) => {
  const { check, cookieOf, signIn } = assemble({ cookie_expire: '1h', ...settings })
  const answer = await check({ headers: { ...headers, cookie: cookieOf(await signIn()) } })
  expect([answer.status, answer.headers['x-envoy-upstream-stream-duration-ms']]).toEqual(['allowed', limit])
})
