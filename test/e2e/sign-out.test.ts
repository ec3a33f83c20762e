import { generateKeyPairSync, randomUUID } from 'node:crypto'
import { decodeJwt, SignJWT } from 'jose'
import { describe, expect, test } from 'vitest'
import { Agent, formOf } from '../../scripts/lib/agent.js'
import { SHAPES, twoApps, useStack, withToken } from '../support/stack.ts'

const SIGN_OUT = '/.pomerium/sign_out'
const SAME_ORIGIN = { headers: { 'sec-fetch-site': 'same-origin' } }

const clients = ({ url, port }) => [
  {
    post_logout_redirect_uris: [
      url('auth', '/.pomerium/signed_out'),
      url('wiki', '/ping'),
      'https://bye.example/done',
    ],
    backchannel_logout_uri: `http://localhost:${port}/.pomerium/backchannel_logout`,
    backchannel_logout_session_required: true,
  },
]

const idTokenOf = async (stack, agent) =>
  (await agent.request(stack.url('app', '/'))).json().headers['x-id-token']

function withIdToken(parts, settings) {
  const { routes, ...rest } = twoApps(parts, settings)
  const seesToken = routes.map((route) => ({
    ...route,
    set_request_headers: { 'x-id-token': '$pomerium.id_token' },
  }))
  return {
    ...rest,
    routes: [...seesToken, { from: `http://localhost:${parts.port}`, response: { status: 404 } }],
  }
}

describe.each(SHAPES)('sign-out, %s', (shape) => {
  const stack = useStack(withIdToken, { shape, clients })
  const isSignedIn = async (agent, host = 'app') => (await agent.request(stack.url(host, '/'))).status === 200
  const endSessionParams = (agent) =>
    new URL(agent.history.find(({ url }) => url.includes('/session/end?')).url).searchParams

  test('ends the cookies on every host, their copies and the tokens, and then tells the provider', async () => {
    const agent = await stack.signIn()
    await agent.visit(stack.url('wiki', '/'))
    const copied = agent.cookieHeader(stack.url('wiki'))
    const { jwt, refreshToken } = await agent.tokens(stack.url('app'))
    const idToken = await idTokenOf(stack, agent)
    const calls = stack.provider.requests.length

    const first = await agent.request(stack.url('app', SIGN_OUT), SAME_ORIGIN)
    expect((await stack.get('wiki', '/', { headers: { cookie: copied } })).status).toBe(302)
    expect((await stack.get('app', '/', withToken(jwt))).status).toBe(401)
    expect((await stack.get('auth', '/api/v1/refresh', withToken(refreshToken))).status).toBe(401)
    expect(first.location).not.toContain(idToken)

    expect((await agent.visit(first.location)).url).toBe(stack.url('auth', '/.pomerium/signed_out'))
    expect(Object.fromEntries(endSessionParams(agent))).toMatchObject({
      id_token_hint: idToken,
      client_id: 'limen',
    })
    const revoked = stack.provider.requests.slice(calls).filter(({ path }) => path === '/token/revocation')
    expect(revoked.map(({ params }) => params.token_type_hint).sort()).toEqual([
      'access_token',
      'refresh_token',
    ])
    expect(agent.cookieHeader(stack.url('app')) + agent.cookieHeader(stack.url('auth'))).not.toMatch(
      /_pomerium(_authenticate)?=/,
    )
  })

  test('a cross-site request changes nothing: GET asks, and POST gets 403', async () => {
    const agent = await stack.signIn()
    const strangers = formOf(
      await (await stack.signIn('bob@example.com')).request(stack.url('app', SIGN_OUT)),
    )
    for (const site of ['cross-site', 'same-site', 'none']) {
      const headers = { 'sec-fetch-site': site }
      expect((await agent.request(stack.url('app', SIGN_OUT), { headers })).body).toContain(
        'Do you want to sign out?',
      )
      expect((await agent.request(stack.url('app', SIGN_OUT), { method: 'POST', headers })).status).toBe(403)
    }
    expect((await agent.request(strangers.action, { method: 'POST' })).status).toBe(403)
    expect(await isSignedIn(agent)).toBe(true)

    await agent.visit(formOf(await agent.request(stack.url('app', SIGN_OUT))).action, { method: 'POST' })
    expect(await isSignedIn(agent)).toBe(false)
  })

  test("somebody else's signed sign-out link ends nothing", async () => {
    const [victim, other] = [await stack.signIn(), await stack.signIn('bob@example.com')]
    const links = [other, new Agent()].map((agent) => agent.request(stack.url('app', SIGN_OUT), SAME_ORIGIN))
    for (const { location } of await Promise.all(links))
      expect((await victim.request(location)).headers['set-cookie']).toBeUndefined()
    expect(await isSignedIn(victim)).toBe(true)
  })

  test('a script signs out with its token alone', async () => {
    const { jwt } = await stack.tokens()
    expect((await stack.get('app', SIGN_OUT, { method: 'POST', ...withToken(jwt) })).status).toBe(302)
    expect((await stack.get('app', '/', withToken(jwt))).status).toBe(401)
  })

  test('a provider that is down does not stop it', async () => {
    const agent = await stack.signIn()
    await stack.provider.stop()
    const last = await agent.visit(stack.url('app', SIGN_OUT), SAME_ORIGIN).finally(stack.provider.start)
    expect(last.body).toContain('You are signed out')
    expect(await isSignedIn(agent)).toBe(false)
    await expect.poll(async () => (await agent.visit(stack.url('app', '/'))).status).toBe(200)
  })

  test('it ends on an allowed pomerium_redirect_uri, else on signout_redirect_url', async () => {
    await stack.limen.reconfigure({ signout_redirect_url: 'https://bye.example/done' })
    const destination = async (target) => {
      const url = stack.url('app', `${SIGN_OUT}?${new URLSearchParams({ pomerium_redirect_uri: target })}`)
      const { location } = await (await stack.signIn()).visit(url, { ...SAME_ORIGIN, stopAt: '/session/end' })
      return new URL(location).searchParams.get('post_logout_redirect_uri')
    }
    for (const allowed of [stack.url('wiki', '/ping'), 'https://bye.example/other'])
      expect(await destination(allowed)).toBe(allowed)
    for (const refused of [
      'https://evil.example/',
      '//evil.example',
      '/\\evil.example',
      `${stack.url('wiki')}@evil.example`,
      stack.url('wiki').replace('https', 'http'),
    ]) {
      expect(await destination(refused)).toBe('https://bye.example/done')
    }
  })

  test("front-channel logout ends the provider's session with no cookie, and may be framed", async () => {
    const [agent, bystander] = [await stack.signIn(), await stack.signIn()]
    const { iss, sid } = decodeJwt(await idTokenOf(stack, agent))
    const logout = (params) =>
      stack.get('wiki', `${SIGN_OUT}?${new URLSearchParams(params)}`, {
        headers: { 'sec-fetch-site': 'cross-site' },
      })
    await logout({ iss: 'https://other.example', sid })
    expect((await logout({ sid })).status).toBe(400)
    expect(await isSignedIn(agent)).toBe(true)

    const { status, headers } = await logout({ iss, sid })
    expect([status, headers['x-frame-options'], headers['cache-control']]).toEqual([
      200,
      undefined,
      'no-store',
    ])
    expect(headers['content-security-policy']).not.toContain('frame-ancestors')
    expect([await isSignedIn(agent), await isSignedIn(bystander)]).toEqual([false, true])
  })
})

const sendsBodies = (manager) => {
  manager.http_filters[0].typed_config.with_request_body = {
    max_request_bytes: 8192,
    allow_partial_message: true,
  }
}

describe.each(['standalone', 'bare'])('back-channel logout, %s', (shape) => {
  const stack = useStack(withIdToken, { shape, clients, scheme: 'http', adjustEnvoy: sendsBodies })
  const isSignedIn = async (agent) => (await agent.request(stack.url('app', '/'))).status === 200
  const send = (logout_token) =>
    stack.get('app', '/.pomerium/backchannel_logout', {
      method: 'POST',
      body: new URLSearchParams({ logout_token }),
    })
  const logoutToken = (claims, key = stack.provider.privateKey) => {
    const iat = Math.floor(Date.now() / 1000)
    const events = { 'http://schemas.openid.net/event/backchannel-logout': {} }
    const payload = {
      iss: stack.provider.url,
      aud: 'limen',
      iat,
      exp: iat + 120,
      jti: randomUUID(),
      events,
      ...claims,
    }
    return new SignJWT(payload).setProtectedHeader({ alg: 'RS256', kid: 'first' }).sign(key)
  }

  test('signing out at the provider ends that session and no other', async () => {
    const [agent, bystander] = [await stack.signIn(), await stack.signIn()]
    await agent.visit(`${stack.provider.url}/session/end`)
    expect([await isSignedIn(agent), await isSignedIn(bystander)]).toEqual([false, true])
  })

  test('a token for a user ends all their sessions, and cannot be replayed', async () => {
    const agents = [await stack.signIn('cy@example.com'), await stack.signIn('cy@example.com')]
    const token = await logoutToken({ sub: 'cy@example.com' })
    expect(await send(token)).toMatchObject({ status: 200, headers: { 'cache-control': 'no-store' } })
    expect(await Promise.all(agents.map(isSignedIn))).toEqual([false, false])

    const later = await stack.signIn('cy@example.com')
    expect((await send(token)).status).toBe(400)
    expect(await isSignedIn(later)).toBe(true)
  })

  test('a token with any flaw is refused', async () => {
    const agent = await stack.signIn('di@example.com')
    const sub = 'di@example.com'
    const now = Math.floor(Date.now() / 1000)
    const flaws = [
      { iss: 'https://other.example' },
      { aud: 'other' },
      { events: undefined },
      { events: {} },
      { nonce: 'n' },
      { jti: undefined },
      { exp: undefined },
      { sub: undefined },
      { exp: now - 120 },
      { iat: now - 3600 },
      { iat: now + 600 },
    ]
    const good = (await logoutToken({ sub })).split('.')
    const tokens = [
      ...(await Promise.all(flaws.map((flaw) => logoutToken({ sub, ...flaw })))),
      await logoutToken({ sub }, generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey),
      `${Buffer.from('{"alg":"none"}').toString('base64url')}.${good[1]}.`,
      await idTokenOf(stack, agent),
      '',
    ]
    for (const token of tokens) expect((await send(token)).status).toBe(400)
    expect(await isSignedIn(agent)).toBe(true)
  })
})
