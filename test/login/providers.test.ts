import { decodeJwt, UnsecuredJWT } from 'jose'
import { describe, expect, test } from 'vitest'
import { formOf } from '../../scripts/lib/agent.js'
import { all } from '../support/all.ts'
import { assemble, MINUTE_MS } from '../support/assemble.ts'
import { IDP, PARTNER } from '../support/config.ts'

const [APP, WIKI, AUTH] = ['app', 'wiki', 'auth'].map((name) => `https://${name}.example`)
const BOTH = ['default', 'partner']
const route = (from, prefix, login_providers, more = { allow_any_authenticated_user: true }) => {
  return { from, prefix, login_providers, ...more }
}
const SETTINGS = {
  authenticate_service_url: AUTH,
  pass_identity_headers: true,
  login_providers: { partner: { ...PARTNER, email_domains: ['Partner.example'] } },
  routes: [
    route(APP, '/staff'),
    route(APP, '/partner', ['partner']),
    route(APP, '/members', BOTH, { allowed_domains: ['example.com', 'partner.example'] }),
    route(APP, '/', BOTH),
    route(WIKI, '/'),
  ],
}

function setUp(changes) {
  const limen = assemble({ ...SETTINGS, ...changes })
  const idOf = (name) => limen.config.providerClients.find(({ provider }) => provider.name === name).id
  const ids = async () =>
    (await all(limen.services.sessions.scan())).map((each) => limen.services.sessions.userOf(each).id)
  return Object.assign(limen, { idOf, userIds: async () => (await ids()).sort() })
}

const callerIn = ({ headers }) => decodeJwt(headers['x-pomerium-jwt-assertion'])
const choicesIn = ({ body }) =>
  Object.fromEntries(
    [...body.matchAll(/href="([^"]*limen_provider=(\w+))"/g)].map(([, url, name]) => [
      name,
      url.replaceAll('&amp;', '&'),
    ]),
  )
const choose = async (browser, name, url = APP) => browser.visit(choicesIn(await browser.visit(url))[name])

/** A browser that is signed in as `ann` at both providers, the partner last. */
async function withBoth(limen) {
  const browser = limen.browser()
  for (const path of ['/staff', '/partner']) {
    await browser.visit(APP + path)
    limen.time.nowMs += 1
  }
  return browser
}

describe('signing in', () => {
  test('a route with one provider goes straight there, and one with several asks, storing and calling nothing', async () => {
    const limen = setUp()
    const reached = async (path) => (await limen.browser(null).visit(APP + path)).url.replace(/\?.*/, '')
    expect([await reached('/staff'), await reached('/partner'), await reached('/')]).toEqual([
      `${IDP.idp_provider_url}/authorize`,
      `${PARTNER.idp_provider_url}/authorize`,
      `${AUTH}/.pomerium/sign_in`,
    ])
    expect([await all(limen.store.scan('')), limen.provider.calls]).toEqual([[], []])
  })

  test('a choice picks only among the providers of the route', async () => {
    const limen = setUp()
    const browser = limen.browser(null)
    const { location } = await browser.request(`${APP}/staff`)
    expect((await browser.visit(`${location}&limen_provider=partner`)).url).toContain(
      `${IDP.idp_provider_url}/authorize`,
    )
  })

  test('a choice that is made late still leads to that provider', async () => {
    const limen = setUp()
    const browser = limen.browser()
    const { partner } = choicesIn(await browser.visit(`${APP}/page`))
    limen.time.nowMs += 60 * MINUTE_MS
    const reply = await browser.visit(partner)
    expect([reply.url, callerIn(reply).sub]).toEqual([`${APP}/page`, 'partner/ann'])
  })

  test("the link in a 401 offers all of the route's providers, whatever page it returns to", async () => {
    const limen = setUp()
    const refusal = await limen.send(APP, {
      method: 'POST',
      headers: { accept: 'application/json', referer: `${APP}/staff` },
    })
    expect(Object.keys(choicesIn(await limen.browser().visit(refusal.json().login_url)))).toEqual(BOTH)
  })

  test('without a default, a route accepts all, and the authenticate host does anyway', async () => {
    const none = { idp_provider: null, idp_provider_url: null, idp_client_id: null, idp_client_secret: null }
    const named = setUp({ ...none, login_providers: { a: IDP, b: PARTNER }, routes: [route(APP, '/')] })
    expect(Object.keys(choicesIn(await named.browser().visit(APP)))).toEqual(['a', 'b'])
    expect(Object.keys(choicesIn(await setUp().browser().visit(AUTH)))).toEqual(BOTH)
  })

  test("the account page of a host whose private routes are all the partner's signs in there", async () => {
    const open = route(APP, '/', undefined, { allow_public_unauthenticated_access: true })
    const limen = setUp({ routes: [route(APP, '/partner', ['partner']), open] })
    expect((await limen.browser().visit(`${APP}/.pomerium/user`)).json().sub).toBe('partner/ann')
  })

  test('a login is not offered where none of the providers could pass', async () => {
    const policy = { allow: { and: [{ provider: 'partner' }] } }
    const limen = setUp({
      routes: [route(APP, '/staff', undefined, { policy }), route(APP, '/', BOTH, { policy })],
    })
    expect([(await limen.send(`${APP}/staff`)).status, (await limen.send(APP)).status]).toEqual([401, 302])
  })

  test('a provider that hangs takes no turn from the other', async () => {
    const limen = setUp()
    const { promise, resolve } = deferred()
    limen.provider.pause = (_, name) => name === 'partner' && promise
    const waiting = Array.from({ length: 40 }, () => limen.browser().visit(`${APP}/partner`))
    await expect.poll(() => limen.provider.calls.length).toBe(32)
    expect((await limen.browser().visit(`${APP}/staff`)).status).toBe('allowed')
    resolve()
    await Promise.all(waiting)
  })
})

function deferred() {
  const made = {}
  made.promise = new Promise((resolve) => Object.assign(made, { resolve }))
  return made
}

describe.each([
  ['an authenticate host', {}],
  ['none', { authenticate_service_url: null }],
  ['cookie_domain', { cookie_domain: 'app.example' }],
])('a browser with both sessions, and %s,', (_, changes) => {
  test("is each route's own user, and the latest where both count; the app sees no cookie", async () => {
    const limen = setUp(changes)
    const browser = await withBoth(limen)
    const replies = [
      await browser.request(`${APP}/staff`),
      await browser.request(`${APP}/partner`),
      await browser.request(APP),
    ]
    expect(replies.map((reply) => callerIn(reply).sub)).toEqual(['ann', 'partner/ann', 'partner/ann'])
    expect([replies[2].removed.includes('cookie'), replies[2].headers.cookie]).toEqual([true, undefined])
    expect(callerIn(await browser.request(APP)).jti).toBe(callerIn(replies[2]).jti)
  })

  test('signs out of both, at each provider in turn', async () => {
    const limen = setUp(changes)
    const browser = await withBoth(limen)
    const visited = []
    let next = `${APP}/.pomerium/sign_out?pomerium_redirect_uri=${WIKI}/bye`
    while (!next.startsWith(WIKI)) {
      const { url } = await browser.visit(next, { headers: { 'sec-fetch-site': 'same-origin' } })
      visited.push(url.replace(/\?.*/, ''))
      next = new URL(url).searchParams.get('post_logout_redirect_uri')
    }
    expect(visited).toEqual([PARTNER, IDP].map(({ idp_provider_url: url }) => `${url}/logout`))
    expect([await limen.userIds(), browser.cookieHeader(APP).match(/_pomerium(_session_\w+)?=/)]).toEqual([
      [],
      null,
    ])
  })

  test('switches the account that was refused, and keeps the other', async () => {
    const policy = { allow: { and: [{ user: 'bob' }] } }
    const limen = setUp({
      ...changes,
      routes: [route(APP, '/bob', undefined, { policy }), ...SETTINGS.routes],
    })
    const browser = await withBoth(limen)
    const { action } = formOf(await browser.request(`${APP}/bob`))
    browser.atProvider = { sub: 'bob', sid: 'other' }
    expect(callerIn(await browser.visit(action, { method: 'POST' })).sub).toBe('bob')
    expect([await limen.userIds(), (await browser.request(`${APP}/partner`)).status]).toEqual([
      ['bob', 'partner/ann'],
      'allowed',
    ])
  })
})

test("two of one provider's clients on a host keep a cookie each", async () => {
  const routes = [
    route(APP, '/b', undefined, { idp_client_id: 'b', allow_any_authenticated_user: true }),
    route(APP, '/'),
  ]
  const limen = setUp({ routes: [...routes, { ...routes[0], from: WIKI }] })
  const browser = limen.browser()
  for (const url of [APP, `${APP}/b`, `${WIKI}/b`]) await browser.visit(url)
  expect([(await browser.request(APP)).status, (await browser.request(`${APP}/b`)).status]).toEqual([
    'allowed',
    'allowed',
  ])
  expect(browser.cookieHeader(WIKI)).toContain('_pomerium=')
})

describe('adding a provider', () => {
  test('keeps sessions and ids, and opens no route to its cookies or tokens', async () => {
    const limen = setUp({ login_providers: null, routes: [route(APP, '/staff'), route(WIKI, '/')] })
    const staff = limen.browser()
    const before = callerIn(await staff.visit(`${APP}/staff`))
    await limen.reload(SETTINGS)
    expect(callerIn(await staff.request(`${APP}/staff`))).toMatchObject({ sub: 'ann', sid: before.sid })

    const session = await limen.signIn({}, limen.idOf('partner'))
    const { jwt } = await limen.services.programmatic.issue(session)
    const statuses = (headers) =>
      Promise.all(['/partner', '/staff'].map(async (path) => (await limen.check({ path, headers })).status))
    expect([
      await statuses({ cookie: limen.cookieOf(session) }),
      await statuses({ authorization: `Pomerium ${jwt}` }),
    ]).toEqual([
      ['allowed', 302],
      ['allowed', 401],
    ])
    const listed = await limen.send(`${APP}/.pomerium/api/v1/routes`, {
      headers: { cookie: limen.cookieOf(session) },
    })
    expect(listed.json().routes.map(({ from }) => from)).not.toContain(WIKI)
  })

  test('gives a public route without a client no user of that provider', async () => {
    const open = route(APP, '/', undefined, { allow_public_unauthenticated_access: true })
    const limen = setUp({ idp_client_id: null, routes: [route(APP, '/partner', ['partner']), open] })
    const cookie = limen.cookieOf(await limen.signIn({}, limen.idOf('partner')))
    expect(callerIn(await limen.check({ headers: { cookie } })).sub).toBe('')
  })

  test('under a second name for the same client shares no session', async () => {
    const limen = setUp({ login_providers: { partner: IDP } })
    const cookie = limen.cookieOf(await limen.signIn())
    expect((await limen.check({ path: '/partner', headers: { cookie } })).status).toBe(302)
  })
})

describe("one provider can't speak for another", () => {
  test.each([
    ['ann@partner.example', {}, 'allowed'],
    ['ann@PARTNER.example', {}, 'allowed'],
    ['ceo@example.com', {}, 403],
    [['x@partner.example', 'ceo@example.com'], {}, 403],
    ['ceo@example.com,x@partner.example', {}, 403],
    ['ceo@example.com', { idp_allow_unverified_email: true }, 403],
  ])('by the email %s, with %j', async (email, keys, status) => {
    const partner = { ...SETTINGS.login_providers.partner, ...keys }
    const limen = setUp({ ...keys, login_providers: { partner }, jwt_claims_headers: ['email_verified'] })
    const cookie = limen.cookieOf(await limen.signIn({ email, email_verified: true }, limen.idOf('partner')))
    const { headers } = await limen.check({ headers: { cookie } })
    expect([
      (await limen.check({ path: '/members', headers: { cookie } })).status,
      headers['x-pomerium-claim-email_verified'] ?? headers['x-pomerium-claim-email-verified'],
      headers['x-pomerium-email-verified'],
    ]).toEqual(status === 403 ? [403, 'false', 'false'] : [status, 'true', undefined])
  })

  test('by the leniency of the top level', async () => {
    const limen = setUp({ idp_allow_unverified_email: true })
    const session = await limen.signIn(
      { email: 'a@partner.example', email_verified: false },
      limen.idOf('partner'),
    )
    expect(
      (await limen.check({ path: '/members', headers: { cookie: limen.cookieOf(session) } })).status,
    ).toBe(403)
  })

  test('by a claim named provider, which only a lone provider may still pass on', async () => {
    const providerAt = async (limen, idpId) => {
      const cookie = limen.cookieOf(await limen.signIn({ provider: 'theirs' }, idpId))
      return callerIn(await limen.check({ headers: { cookie } })).provider
    }
    const several = setUp({ jwt_claims_headers: ['provider'] })
    const lone = assemble({ jwt_claims_headers: ['provider'] })
    expect([await providerAt(several, several.idOf('partner')), await providerAt(lone)]).toEqual([
      'partner',
      'theirs',
    ])
  })

  test("by an id with the other's prefix, at a login, in an older session or in a bearer token", async () => {
    const limen = setUp({
      login_providers: null,
      routes: [route(APP, '/staff')],
      bearer_token_format: 'idp_access_token',
    })
    limen.provider.bearers.set('token', { sub: 'partner/ann' })
    const cookie = limen.cookieOf(await limen.signIn({ sub: 'partner/ann' }))
    const statuses = async () => [
      (await limen.check({ path: '/staff', headers: { cookie } })).status,
      (await limen.check({ path: '/staff', headers: { authorization: 'Bearer token' } })).status,
      (await limen.browser('partner/ann').visit(`${APP}/staff`)).status,
    ]
    expect(await statuses()).toEqual(['allowed', 'allowed', 'allowed'])
    await limen.reload({ login_providers: SETTINGS.login_providers })
    expect(await statuses()).toEqual([302, 403, 400])
  })

  test('in a revocation', async () => {
    const limen = setUp()
    await withBoth(limen)
    const found = async (name) =>
      (await all(limen.services.sessions.ofUser(name, () => {}))).map(({ provider }) => provider)
    expect([await found('ann'), await found('partner/ann')]).toEqual([[undefined], ['partner']])
    await limen.reload({ login_providers: null, routes: [] })
    expect(await found('ann')).toEqual([undefined])
  })

  test.each([
    [IDP, ['partner/ann']],
    [PARTNER, ['ann']],
  ])(
    'in a logout on either channel, with equal subjects, sids and client ids (%#)',
    async ({ idp_provider_url: iss }, left) => {
      for (const channel of ['back', 'front']) {
        const limen = setUp()
        const { sid } = (await withBoth(limen)).atProvider
        const body = new URLSearchParams({
          logout_token: limen.provider.logoutToken({ iss, sub: 'ann', sid }),
        })
        const { status } = await (channel === 'back'
          ? limen.send(`${AUTH}/.pomerium/backchannel_logout`, { method: 'POST', body })
          : limen.send(`${AUTH}/.pomerium/sign_out?${new URLSearchParams({ iss, sid })}`))
        expect([status, await limen.userIds()]).toEqual([200, left])
      }
    },
  )

  test("in a sign-out's ticket", async () => {
    const limen = setUp()
    const [impostor, ann] = [limen.browser(), limen.browser()]
    await impostor.visit(`${APP}/partner`)
    await ann.visit(`${APP}/staff`)
    const { location } = await impostor.request(`${APP}/.pomerium/sign_out`, {
      headers: { 'sec-fetch-site': 'same-origin' },
    })
    await ann.request(location)
    expect(await limen.userIds()).toEqual(['ann'])
  })

  test("by a reply at the other's redirect URI, whose code goes nowhere", async () => {
    const limen = setUp({ login_providers: { partner: { ...PARTNER, own_redirect_uri: true } } })
    const [own, shared] = ['/.pomerium/providers/partner/oauth2/callback', '/oauth2/callback']
    async function replyAt(start, from, to) {
      const browser = limen.browser()
      const { location } = await browser.visit(APP + start, { stopAt: `${from}?` })
      return (await browser.visit(location.replace(from, to))).status
    }
    const crossed = [
      await replyAt('/partner', own, shared),
      await replyAt('/staff', shared, own),
      await replyAt('/partner', own, '/.pomerium/oauth2/callback/undefined'),
    ]
    expect([crossed, limen.provider.calls]).toEqual([[400, 400, 400], []])
    expect(await replyAt(`/partner?${'long'.repeat(500)}`, own, own)).toBe('allowed')
  })

  test('by being shown a bearer token of the other', async () => {
    const limen = setUp({ bearer_token_format: 'idp_access_token' })
    async function askedFor(token) {
      limen.provider.bearers.set(token, { sub: 'ann' })
      const reply = await limen.check({ headers: { authorization: `Bearer ${token}` } })
      return [
        limen.provider.askedProviders.splice(0),
        reply.status === 'allowed' ? callerIn(reply).sub : reply.status,
      ]
    }
    const from = (iss) => new UnsecuredJWT({ iss }).encode()
    expect([
      await askedFor(from(PARTNER.idp_provider_url)),
      await askedFor(from(IDP.idp_provider_url)),
      await askedFor('opaque'),
      await askedFor(from('https://else.example')),
    ]).toEqual([
      [['partner'], 'partner/ann'],
      [['default'], 'ann'],
      [['default'], 'ann'],
      [[], 403],
    ])
    const authorization = `Bearer ${from(PARTNER.idp_provider_url)}`
    expect(callerIn(await limen.check({ path: '/staff', headers: { authorization } })).provider).toBe(
      'default',
    )
  })
})

test("a script's user chooses too", async () => {
  const limen = setUp()
  const browser = limen.browser()
  const { body: link } = await limen.send(
    `${APP}/.pomerium/api/v1/login?pomerium_redirect_uri=http://localhost:9/`,
  )
  const { location } = await browser.visit(choicesIn(await browser.visit(link)).partner, {
    stopAt: 'localhost:9',
  })
  expect(decodeJwt(new URL(location).searchParams.get('pomerium_jwt')).sub).toBe('partner/ann')
})

test('the choice is remembered after a sign-out, and kept from the app', async () => {
  const limen = setUp({ authenticate_service_url: null })
  const browser = limen.browser()
  const reply = await choose(browser, 'partner')
  await browser.visit(`${APP}/.pomerium/sign_out`, { headers: { 'sec-fetch-site': 'same-origin' } })
  expect([reply.headers.cookie, Object.keys(choicesIn(await browser.visit(APP)))]).toEqual([
    undefined,
    ['partner', 'default'],
  ])
})

test('a browser with ten providers on one host is each of their users', async () => {
  const names = Array.from({ length: 10 }, (_, index) => `p${index}`)
  const login_providers = Object.fromEntries(names.map((name) => [name, PARTNER]))
  const limen = setUp({ login_providers, routes: names.map((name) => route(APP, `/${name}`, [name])) })
  const browser = limen.browser()
  for (const name of names) expect(callerIn(await browser.visit(`${APP}/${name}`)).provider).toBe(name)
})

test('an older session counts where only that one is allowed', async () => {
  const limen = setUp({ routes: [route(APP, '/ann', BOTH, { allowed_users: ['ann'] }), ...SETTINGS.routes] })
  expect(callerIn(await (await withBoth(limen)).request(`${APP}/ann`)).sub).toBe('ann')
})

test("a sign-out also ends another provider's session that only the authenticate host knows", async () => {
  const limen = setUp()
  const browser = limen.browser()
  for (const url of [`${APP}/partner`, WIKI]) await browser.visit(url)
  const { url } = await browser.visit(`${WIKI}/.pomerium/sign_out`, {
    headers: { 'sec-fetch-site': 'same-origin' },
  })
  const next = await browser.visit(new URL(url).searchParams.get('post_logout_redirect_uri'))
  expect([await limen.userIds(), next.url]).toEqual([[], expect.stringContaining('/partner/logout')])
})

test('a sign-out stays within the limits of cookies and URLs, however large the ID tokens and many the cookies', async () => {
  const limen = setUp()
  const { sessions, sessionCookies, cookies } = limen.services
  const browser = limen.browser()
  for (const name of BOTH) {
    const tokens = { accessToken: 'a', idToken: 'x'.repeat(name === 'default' ? 3000 : 5000) }
    const session = await sessions.create(limen.idOf(name), { tokens, claims: { sub: 'ann' } })
    browser.jar.setCookieSync(
      sessionCookies.issue(session, APP, { name: cookies.sessionNameFor(session.idpId) }),
      APP,
    )
  }
  for (let index = 10; index < 99; index++)
    browser.jar.setCookieSync(`${cookies.sessionNameFor(`${index}`.repeat(8))}=x`, APP)
  await browser.visit(`${APP}/.pomerium/sign_out`, { headers: { 'sec-fetch-site': 'same-origin' } })
  const lines = browser.history.map(({ headers }) => headers['set-cookie'] ?? [])
  expect([lines[0].length, Math.max(...lines.flat().map(({ length }) => length)) < 4096]).toEqual([20, true])
})

test("a long link's own path takes no reply that has not come by the provider's redirect URI", async () => {
  const limen = setUp({ login_providers: { partner: { ...PARTNER, own_redirect_uri: true } } })
  const browser = limen.browser()
  const { location } = await browser.visit(`${APP}/partner?${'long'.repeat(500)}`, {
    stopAt: '/oauth2/callback?',
  })
  const { pathname } = new URL((await browser.request(location)).location)
  const statusAt = async (path) => (await browser.visit(AUTH + path + new URL(location).search)).status
  expect([await statusAt(pathname), await statusAt('/oauth2/callback'), limen.provider.calls]).toEqual([
    400,
    400,
    [],
  ])
})

test('a login whose provider is removed meanwhile starts again', async () => {
  const limen = setUp()
  const browser = limen.browser()
  const { location } = await browser.visit(`${APP}/partner`, { stopAt: '/oauth2/callback?' })
  await limen.reload({ login_providers: null, routes: [route(APP, '/')] })
  expect(callerIn(await browser.visit(location)).sub).toBe('ann')
})

test("equal subjects share no device and no limit on scripts, and an issuer's name is reserved too", async () => {
  const limen = setUp({ identity_providers: { ci: { issuer: 'https://ci.example', audiences: ['a'] } } })
  const { devices, programmatic, keys } = limen.services
  await devices.add({ id: 'd1', userId: 'ann', type: 'any', transports: [] })
  const sessions = [await limen.signIn(), await limen.signIn({}, limen.idOf('partner'))]
  const call = (session, query, method) =>
    limen.send(`${APP}/.pomerium/webauthn?${query}`, {
      method,
      headers: {
        cookie: limen.cookieOf(session),
        accept: 'application/json',
        'x-csrf-token': keys.csrf.sign(session.id),
      },
    })
  const handles = await Promise.all(
    sessions.map(async (session) => (await call(session, '')).json().creationOptions.user.id),
  )
  const removal = await call(sessions[1], 'action=unregister&pomerium_device_credential_id=d1', 'POST')
  for (const session of sessions) await programmatic.issue(session)
  const counters = (await all(limen.store.scan('chain-count/'))).flat()
  expect([new Set(handles).size, removal.status, counters.length]).toEqual([2, 404, 2])
  await expect(limen.signIn({ sub: 'ci/job' })).rejects.toThrow("another provider's name")
})

test('a device link names the provider of the session, on a host with several', async () => {
  const policy = { allow: { and: [{ device: { type: 'any' } }] } }
  const limen = setUp({ routes: [route(APP, '/', BOTH, { policy })] })
  const cookie = limen.cookieOf(await limen.signIn({}, limen.idOf('partner')))
  const { body } = await limen.check({ headers: { cookie, accept: 'application/json' } })
  expect(new URL(JSON.parse(body).login_url).searchParams.get('pomerium_idp_id')).toBe(limen.idOf('partner'))
})

test("a script cannot name a provider that its path's route does not take", async () => {
  const query = 'pomerium_redirect_uri=http://localhost:8000/&limen_path=/staff&limen_provider=partner'
  expect((await setUp().send(`${APP}/.pomerium/api/v1/login?${query}`)).status).toBe(422)
})
