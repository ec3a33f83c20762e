// What must hold behind every proxy that asks over HTTP.

import { decodeJwt } from 'jose'
import { expect, test } from 'vitest'
import { Agent } from '../../scripts/lib/agent.js'
import { eventually, freePort } from '../../scripts/lib/processes.js'
import { echoOn, signIn, useBrowser } from './browser.ts'
import { MEMBERS, portOf, useStack, withToken } from './stack.ts'
import { openWebSocket } from './websocket.ts'

const ASSERTION = 'x-pomerium-jwt-assertion'
const PUBLIC = { allow_public_unauthenticated_access: true }

/** A stack behind the proxy that `start(ports, stack)` runs. */
export function useForwardAuth(start, more = {}) {
  const configure = async ({ url }) => ({
    ext_authz_address: 'none',
    forward_auth_address: `127.0.0.1:${await freePort()}`,
    pass_identity_headers: true,
    jwt_claims_headers: { 'x-pomerium-claim-email': 'email', 'x-name': 'name' },
    routes: [
      { from: url('app'), prefix: '/admin', allowed_users: ['bob@example.com'] },
      { from: url('app'), prefix: '/open', ...PUBLIC, pass_identity_headers: false },
      { from: url('app'), prefix: '/office', policy: { allow: { or: [{ source_ip: '10.0.0.0/8' }] } } },
      { from: url('app'), prefix: '/reading', policy: { allow: { or: [{ http_method: 'GET' }] } } },
      { from: url('app'), path: '/fixed', ...PUBLIC, response: { status: 200, body: 'fixed' } },
      { from: url('app'), policy: MEMBERS },
      { from: url('docs'), ...PUBLIC },
    ],
    authenticate_service_url: undefined,
    ...more,
  })
  async function startProxy(stack) {
    const { forward_auth_address, http_service_address } = stack.limen.config
    const ports = {
      port: stack.port,
      forwardAuthPort: portOf(forward_auth_address),
      httpPort: portOf(http_service_address),
      upstreamPort: stack.upstream.port,
    }
    stack.own(await start(ports, stack))
    await eventually(async () => (await stack.get('app', '/open')).status === 200)
  }
  return useStack(configure, { shape: 'bare', scheme: 'http', startProxy })
}

/** `removesAny` is for a proxy that takes out whichever headers an answer names. */
export function behavesAsForwardAuth(stack, { removesAny = false } = {}) {
  const newPage = useBrowser()
  const asJson = (headers = {}) => ({ headers: { accept: 'application/json', ...headers } })
  /** What the app gets of a request, or else its status. */
  async function reached(agent, path, options) {
    const before = stack.upstream.seen.length
    const { status } = await agent.request(stack.url('app', path), options)
    return stack.upstream.seen[before] ?? status
  }

  test('Chromium signs in, comes back to its link, sees its account and signs out', async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/reports/a%2Fb?q=1&r=%26#part'))
    const { url, headers } = await echoOn(page)
    expect([page.url(), url]).toEqual([
      stack.url('app', '/reports/a%2Fb?q=1&r=%26#part'),
      '/reports/a%2Fb?q=1&r=%26',
    ])
    expect(decodeJwt(headers[ASSERTION])).toMatchObject({
      email: 'ann@example.com',
      aud: 'app.limen.localhost',
    })
    const cookie = (await page.context().cookies(page.url()))
      .map(({ name, value }) => `${name}=${value}`)
      .join('; ')
    expect((await page.goto(stack.url('app', '/.pomerium/'))).status()).toBe(200)
    await page.getByRole('button', { name: 'Sign out' }).click()
    await expect.poll(async () => (await stack.get('app', '/', asJson({ cookie }))).status).toBe(401)
  })

  test('a script signs in, posts, and refreshes; the app gets no token', async () => {
    const { jwt, refreshToken } = await stack.tokens()
    const posted = await stack.get('app', '/', {
      method: 'POST',
      body: 'x'.repeat(200_000),
      ...withToken(jwt),
    })
    expect(posted.json().headers).toMatchObject({
      'x-pomerium-claim-email': 'ann@example.com',
      'content-length': '200000',
    })
    expect(posted.json().headers).not.toHaveProperty('authorization')
    const refreshed = await stack.get('app', '/.pomerium/api/v1/refresh', {
      method: 'POST',
      ...withToken(refreshToken),
    })
    expect(refreshed.status).toBe(200)
    const own = { 'x-pomerium-authorization': refreshed.json().jwt, authorization: 'Basic YTpi' }
    const { headers } = (await stack.get('app', '/', { headers: own })).json()
    expect([headers.authorization, headers['x-pomerium-authorization']]).toEqual(['Basic YTpi', undefined])
  })

  test("the app keeps its own cookies, and never gets Limen's", async () => {
    const ours = (await stack.signIn()).cookieHeader(stack.url('app'))
    const cookieFor = async (cookie, path = '/') =>
      (await stack.get('app', path, { headers: { cookie } })).json().headers.cookie
    expect([
      await cookieFor(ours),
      await cookieFor(`a={b}; ${ours}; c=\xc3\xb6`),
      await cookieFor('a=1', '/open'),
    ]).toEqual([undefined, 'a={b}; c=\xc3\xb6', 'a=1'])
  })

  test('each refusal reaches the client whole, and is logged once', async () => {
    const [ann, stranger] = [await stack.signIn(), new Agent()]
    const denied = await ann.request(stack.url('app', '/admin/logged'))
    expect([denied.status, denied.body]).toEqual([403, expect.stringContaining('ann@example.com')])
    const posted = await stranger.request(stack.url('app'), { method: 'POST', body: 'a=1', ...asJson() })
    expect([posted.status, posted.json().login_url]).toEqual([
      401,
      expect.stringContaining('/.pomerium/login'),
    ])
    expect(posted.headers['www-authenticate'].match(/Pomerium/g)).toHaveLength(1)
    expect([(await stack.get('app', '/')).status, (await stack.get('wiki', '/')).status]).toEqual([302, 404])
    await eventually(() => stack.limen.logged('decision').some(({ host }) => host.startsWith('wiki')))
    expect(stack.limen.logged('decision').filter(({ path }) => path === '/admin/logged')).toHaveLength(1)
  })

  test('a forged identity is replaced or removed', async () => {
    const forged = {
      headers: Object.fromEntries(
        [ASSERTION, 'x-pomerium-claim-email', 'x-pomerium-email-verified'].map((name) => [name, 'forged']),
      ),
    }
    const [own, open] = [
      await reached(await stack.signIn(), '/', forged),
      await reached(new Agent(), '/open', forged),
    ]
    expect(own.headers['x-pomerium-claim-email']).toBe('ann@example.com')
    expect(JSON.stringify(own)).not.toContain('forged')
    expect(Object.keys(open.headers).filter((name) => name.startsWith('x-pomerium'))).toEqual([])
  })

  test('a forged header that the proxy would not replace gets the request refused', async () => {
    const ann = await stack.signIn()
    const outcomeOf = async (name, path = '/', more = {}) => {
      const seen = await reached(ann, path, { headers: { [name]: 'forged', ...more } })
      return JSON.stringify(seen).includes('forged') ? 'leaked' : seen.url ? 'removed' : seen
    }
    const unlisted = removesAny ? 'removed' : 400
    expect(await outcomeOf('x-pomerium-claim-role')).toBe(unlisted)
    expect(await outcomeOf('x-name', '/open')).toBe(unlisted)
    expect(await outcomeOf('x-name', '/', { 'x-limen-replaces': '*' })).not.toBe('leaked')
    for (const name of ['x_pomerium_jwt_assertion', 'x.name'])
      expect(await outcomeOf(name)).not.toBe('leaked')
    expect(await reached(ann, '/?pomerium_session=token')).toBe(400)
  })

  test("a client cannot have Limen's headers dropped on the way to the app", async () => {
    const seen = await reached(await stack.signIn(), '/', { headers: { connection: `close, ${ASSERTION}` } })
    expect(seen === 400 || ASSERTION in seen.headers).toBe(true)
    const ours = (await stack.signIn()).cookieHeader(stack.url('app'))
    const headers = { cookie: `a=1; ${ours}`, connection: ['close', 'cookie'] }
    const other = await reached(new Agent(), '/', { headers })
    expect(other.headers?.cookie ?? other).toBeOneOf(['a=1', 302, 400])
  })

  test("a client's word on its URL, method or address is not believed", async () => {
    const headers = {
      'x-original-url': stack.url('docs', '/open'),
      'x-original-uri': '/open',
      'x-original-method': 'GET',
      'x-forwarded-host': new URL(stack.url('docs')).host,
      'x-forwarded-uri': '/open',
      'x-forwarded-method': 'GET',
      'x-forwarded-for': '10.0.0.1',
      'x-real-ip': '10.0.0.1',
    }
    const outcomeOf = (path, options) => reached(new Agent(), path, { ...asJson(headers), ...options })
    expect([
      await outcomeOf('/'),
      await outcomeOf('/nginx'),
      await outcomeOf('/reading', { method: 'DELETE' }),
      await outcomeOf('/office'),
    ]).toEqual([401, 401, 403, 403])
    expect(await outcomeOf('/../caddy')).toBeGreaterThanOrEqual(400)
    // A whole URL in the request line outranks the Host header, for the proxy and for Limen alike.
    const elsewhere = { ...asJson({ host: headers['x-forwarded-host'] }), path: stack.url('app', '/') }
    expect(await reached(new Agent(), '/', elsewhere)).toBe(401)
  })

  test('no other spelling of a path is weaker', async () => {
    const ann = await stack.signIn()
    for (const path of ['/%61dmin', '//admin', '/open/../admin', '/open/%2e%2e/admin', '/open/..%2Fadmin']) {
      expect(await reached(ann, path), path).toBeGreaterThanOrEqual(400)
    }
  })

  test("no path of Limen's reaches the app, nor a route that Limen answers", async () => {
    const ann = await stack.signIn()
    for (const path of [
      '/ping',
      '/.pomerium/user',
      '/.pomerium/nginx',
      '/%2epomerium/user',
      '/x/../.pomerium/user',
      '/.pomerium;/user',
      '/fixed',
    ]) {
      expect(await reached(ann, path), path).toBeTypeOf('number')
    }
    const keys = await stack.get('app', '/.well-known/pomerium/jwks.json')
    expect([keys.status, keys.json().keys.length]).toEqual([200, 1])
    expect((await stack.get('app', '/fixed')).body).toBe('fixed')
  })

  test('a WebSocket needs a session', async () => {
    const cookie = (await stack.signIn()).cookieHeader(stack.url('app'))
    expect(await openWebSocket(stack.url('app', '/ws'))).toBe(401)
    expect(await (await openWebSocket(stack.url('app', '/ws'), { cookie })).echo('hello')).toBe('hello')
  })

  test('an upgrade to h2c, after which requests would go unchecked, never reaches the app', async () => {
    for (const upgrade of ['h2c', ['h2c', 'websocket']]) {
      const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade, 'http2-settings': '' }
      const { status, body } = await stack.get('app', '/open', { headers })
      // The app would answer an upgrade that it does not know with 400, in these words.
      expect([status === 101, /upgrade"|Invalid Upgrade/i.test(body)]).toEqual([false, false])
    }
  })

  test('a large body passes, and a streamed one is refused in words', async () => {
    const large = { method: 'POST', body: 'x'.repeat(3_000_000) }
    expect((await stack.get('app', '/open', large)).status).toBe(200)
    const streamed = { method: 'POST', body: 'a=1', ...asJson({ 'transfer-encoding': 'chunked' }) }
    expect((await stack.get('app', '/', streamed)).json().error).toBe('Unauthenticated')
  })

  test('nothing passes while Limen is away', async () => {
    await stack.limen.stop()
    expect(await reached(new Agent(), '/open')).toBeGreaterThanOrEqual(500)
    await stack.limen.start()
  })
}
