// The steps of a login and a sign-out as plain functions. Each row of the table in docs/architecture.md is tried.

import { describe, expect, test } from 'vitest'
import { Seal } from '../../src/crypto/seal.ts'
import { authorize } from '../../src/login/authorize.ts'
import { exchangeCode } from '../../src/login/exchange.ts'
import { redeemCode } from '../../src/login/hand-over.ts'
import { verifyLoginUrl } from '../../src/login/login-request.ts'
import { frontChannelLogout } from '../../src/login/provider-logout.ts'
import { afterProviderLogout, continueSignOut, endSessions, finishSignOut } from '../../src/login/sign-out.ts'
import { SIGN_IN_PATH, scriptLoginUrl, startLogin, startOnAdditionalSite } from '../../src/login/start.ts'
import { openState } from '../../src/login/state.ts'
import { LINK_ALTERED, LINK_EXPIRED, LINK_SPENT, OTHER_BROWSER, WRONG_HOST } from '../../src/login/step.ts'
import { all } from '../support/all.ts'
import { assemble, MINUTE_MS, memberRoute, TWO_APPS } from '../support/assemble.ts'
import { ISSUER } from '../support/model-provider.ts'

const [APP, WIKI, AUTH] = ['app', 'wiki', 'auth'].map((name) => `https://${name}.example`)

/** A Limen, and a browser that keeps the cookies of each step under the host that ran it. */
function setUp(settings = TWO_APPS) {
  const limen = assemble(settings)
  const { services, table, provider, config } = limen
  const jars = new Map()
  const cookiesAt = (origin) => [...(jars.get(origin) ?? [])].map(([name, value]) => ({ name, value }))
  const browserAt = (origin) => ({
    site: table.site(new URL(origin).host),
    cookies: cookiesAt(origin),
    ip: '192.0.2.1',
    requestId: 'r1',
  })
  function keep(origin, result) {
    const jar = jars.get(origin) ?? new Map()
    for (const [, name, value] of (result?.setCookies ?? []).map((line) => /^([^=]+)=([^;]*)/.exec(line))) {
      if (value) jar.set(name, value)
      else jar.delete(name)
    }
    jars.set(origin, jar)
    return result
  }
  async function run(step, url, changes = {}) {
    const { origin, pathname, searchParams } = new URL(url)
    return keep(origin, await step(services, { ...browserAt(origin), ...changes }, searchParams, pathname))
  }
  const idpId = config.defaultIdp.id

  /** Goes through the steps before `last`, and gives the URL that leads to that one. */
  async function urlOf(last, more = {}, sub = 'ann') {
    const login = { site: APP, returnTo: `${APP}/page`, idpId, ...more }
    const signIn = keep(APP, startLogin(services, login, cookiesAt(APP))).location
    if (last === authorize) return signIn
    const reply = provider.authorize((await run(authorize, signIn)).location, { sub, sid: `${sub}-sid` })
    return last === exchangeCode ? reply : (await run(exchangeCode, reply)).location
  }
  return {
    ...limen,
    idpId,
    run,
    urlOf,
    browserAt,
    keep,
    namesAt: (origin) => cookiesAt(origin).map(({ name }) => name),
  }
}

describe('a login', () => {
  test('stores nothing until the provider has accepted a code, and ends at the page with a cookie', async () => {
    const { run, urlOf, store, browserAt, check } = setUp()
    const reply = await urlOf(exchangeCode)
    expect(await all(store.scan(''))).toEqual([])
    const home = await run(redeemCode, (await run(exchangeCode, reply)).location)
    expect(home).toMatchObject({ kind: 'redirect', location: `${APP}/page`, needsNewNavigation: false })
    const { value } = browserAt(APP).cookies.find(({ name }) => name === '_pomerium')
    expect((await check({ headers: { cookie: `_pomerium=${value}` } })).status).toBe('allowed')
  })

  test('skips the provider for a browser that the authenticate host remembers, unless it wants another account', async () => {
    const { run, urlOf } = setUp()
    await urlOf(redeemCode)
    const kindOf = async (more) => (await run(authorize, await urlOf(authorize, more))).kind
    expect([await kindOf({}), await kindOf({ chooseAccount: true })]).toEqual(['redirect', 'to-provider'])
  })

  test('goes on to each depends_on host, which starts a login of its own', async () => {
    const { run, urlOf, namesAt } = setUp()
    let { location } = await run(redeemCode, await urlOf(redeemCode, { additionalSites: [WIKI] }))
    expect(await run(startOnAdditionalSite, location.replace('page', 'other'))).toMatchObject({
      cause: LINK_ALTERED,
    })
    for (const step of [startOnAdditionalSite, authorize, redeemCode])
      ({ location } = await run(step, location))
    expect([location, namesAt(WIKI).includes('_pomerium')]).toEqual([`${APP}/page`, true])
  })

  test.each([
    ['top', `${APP}/page#top`],
    ['x'.repeat(2049), `${APP}/page`],
  ])('keeps a fragment that fits (%#)', async (fragment, returnTo) => {
    const { run, urlOf, services } = setUp()
    const { location } = await run(authorize, `${await urlOf(authorize)}&limen_fragment=${fragment}`)
    expect(openState(services.keys, new URL(location).searchParams.get('state')).login.returnTo).toBe(
      returnTo,
    )
  })

  test("logs the provider's own words on a refusal that comes as a form", async () => {
    const { send, run, urlOf, logged } = setUp()
    const state = new URL(await urlOf(exchangeCode)).searchParams.get('state')
    const error_description = `No such scope. ${'x'.repeat(20_000)}`
    const body = new URLSearchParams({ state, error: 'invalid_scope', error_description })
    const { location } = await send(`${AUTH}/oauth2/callback`, { method: 'POST', body })
    await run(exchangeCode, location)
    expect(location.length).toBeLessThan(4000)
    expect(logged).toContainEqual(
      expect.objectContaining({ description: expect.stringMatching(/^No such scope/) }),
    )
  })

  test.each(['XMLHttpRequest', 'xmlhttprequest'])('does not send an %s to the provider', async (value) => {
    const { send, urlOf } = setUp()
    expect((await send(await urlOf(authorize), { headers: { 'x-requested-with': value } })).status).toBe(401)
  })

  test('has a state that other releases can read', async () => {
    const { urlOf, services } = setUp()
    const state = new URL(await urlOf(exchangeCode, { additionalSites: [WIKI] })).searchParams.get('state')
    expect(new Seal(services.keys.state).open(state)).toEqual({
      signIn: expect.objectContaining({ site: APP, returnTo: `${APP}/page`, companions: [WIKI] }),
      binding: expect.any(String),
      nonce: expect.any(String),
      codeVerifier: expect.any(String),
      expiresAtMs: expect.any(Number),
    })
  })

  test('gives a script tokens, and its URL works once', async () => {
    const { run, services, provider, idpId } = setUp()
    const url = scriptLoginUrl(services, APP, { returnTo: 'http://localhost:9/?a=1', idpId })
    const reply = provider.authorize((await run(authorize, url)).location, { sub: 'ann' })
    const { searchParams } = new URL((await run(exchangeCode, reply)).location)
    expect([...searchParams.keys()]).toEqual(['a', 'pomerium_jwt', 'pomerium_refresh_token'])
    for (const changes of [{}, { cookies: [] }]) {
      expect(await run(authorize, url, changes)).toMatchObject({ cause: LINK_SPENT })
    }
  })
})

describe('a step refuses', () => {
  const later = (minutes) => (world, step, url) => {
    world.time.nowMs += minutes * MINUTE_MS
    return world.run(step, url)
  }
  const edited = (from, to) => (world, step, url) => world.run(step, url.replace(from, to))
  const withoutCookies = (world, step, url) => world.run(step, url, { cookies: [] })
  const withOtherCookie = (world, step, url) =>
    world.run(step, url, { cookies: [{ name: '_pomerium_login_000000', value: 'a'.repeat(32) }] })
  const twice = async (world, step, url) => (await world.run(step, url)) && world.run(step, url)
  const NO_LOGIN = 'The reply from the identity provider belongs to no login.'

  test.each([
    ['a changed return address', authorize, edited('page', 'other'), LINK_ALTERED],
    ['a URL for another host', authorize, edited(AUTH, WIKI), LINK_ALTERED],
    ['an old URL', authorize, later(7), LINK_EXPIRED],
    ['a made-up state', exchangeCode, edited('state=', 'state=A'), NO_LOGIN],
    ["a reply on an app's host", exchangeCode, edited(AUTH, APP), WRONG_HOST],
    ['an old state', exchangeCode, later(15), LINK_EXPIRED],
    ['a reply without the login cookie', exchangeCode, withoutCookies, OTHER_BROWSER],
    ['a reply in another browser', exchangeCode, withOtherCookie, OTHER_BROWSER],
    ['a replayed reply', exchangeCode, twice, LINK_SPENT],
    ['a reply with no code', exchangeCode, edited('code=', 'other='), expect.stringContaining('(no code)')],
    [
      'a reply with an error',
      exchangeCode,
      edited('?', '?error=access_denied&'),
      expect.stringContaining('(access_denied)'),
    ],
    [
      'a code that the provider does not know',
      exchangeCode,
      edited('code=', 'code=A'),
      expect.stringContaining('invalid_grant'),
    ],
    ['a login code on another host', redeemCode, edited(APP, WIKI), LINK_ALTERED],
    ['an old login code', redeemCode, later(2), LINK_EXPIRED],
    ['a login code in another browser', redeemCode, withOtherCookie, OTHER_BROWSER],
    ['a replayed login code', redeemCode, twice, LINK_SPENT],
  ])('%s', async (_, step, attempt, cause) => {
    const world = setUp()
    expect(await attempt(world, step, await world.urlOf(step))).toMatchObject({ kind: 'failure', cause })
  })

  test('the second of two replies that race with one state', async () => {
    const { run, urlOf, provider } = setUp()
    const atProvider = (await run(authorize, await urlOf(authorize))).location
    const replies = [1, 2].map(() => provider.authorize(atProvider, { sub: 'ann' }))
    const results = await Promise.all(replies.map((reply) => run(exchangeCode, reply)))
    expect(results.map(({ kind }) => kind).sort()).toEqual(['failure', 'redirect'])
  })

  test("a script's spent URL before it makes a session", async () => {
    const { run, services, provider, idpId } = setUp()
    const url = scriptLoginUrl(services, APP, { returnTo: 'http://localhost:9/', idpId })
    const tabs = [await run(authorize, url), await run(authorize, url)]
    for (const { location } of tabs) await run(exchangeCode, provider.authorize(location, { sub: 'ann' }))
    expect(provider.calls).toEqual(['exchange'])
  })

  test('an old URL on a depends_on host', async () => {
    const world = setUp()
    const { location } = await world.run(
      redeemCode,
      await world.urlOf(redeemCode, { additionalSites: [WIKI] }),
    )
    expect(await later(7)(world, startOnAdditionalSite, location)).toMatchObject({ cause: LINK_EXPIRED })
  })

  test('a replayed reply before the provider sees its code again', async () => {
    const world = setUp()
    await twice(world, exchangeCode, await world.urlOf(exchangeCode))
    expect(world.provider.calls).toEqual(['exchange'])
  })
})

describe('a sign-out', () => {
  async function signedOut(world, sub = 'ann') {
    const { run, urlOf, services, browserAt, keep } = world
    await run(redeemCode, await urlOf(redeemCode, {}, sub))
    const [session] = await services.sessions.findBy('sub', sub)
    await endSessions(services, browserAt(APP), [session])
    return keep(APP, continueSignOut(services, browserAt(APP), { ended: [session], target: `${WIKI}/bye` }))
      .location
  }

  test("ends the session first, then clears each host's cookie and goes to the provider", async () => {
    const world = setUp()
    const url = await signedOut(world)
    expect([await all(world.services.sessions.scan()), world.provider.calls]).toEqual([
      [],
      ['exchange', 'revoke'],
    ])
    const { searchParams } = new URL((await world.run(finishSignOut, url)).location)
    expect(searchParams.get('post_logout_redirect_uri')).toBe(`${WIKI}/bye`)
    expect(
      [...world.namesAt(APP), ...world.namesAt(AUTH)].filter((name) => !name.includes('_login_')),
    ).toEqual([])
  })

  test('to switch accounts signs in again at the depends_on hosts too', async () => {
    const routes = [memberRoute('app', { depends_on: ['wiki.example'] }), memberRoute('wiki')]
    const { services, browserAt, signIn } = setUp({ ...TWO_APPS, routes })
    const request = { ended: [await signIn()], target: `${APP}/page`, switchesAccount: true }
    const { searchParams } = new URL(continueSignOut(services, browserAt(APP), request).location)
    expect(verifyLoginUrl(services, AUTH + SIGN_IN_PATH, searchParams).login).toMatchObject({
      chooseAccount: true,
      additionalSites: [WIKI],
    })
  })

  test("by one user does not end another's session, and a spent ticket only asks", async () => {
    const world = setUp()
    const url = await signedOut(world, 'mallory')
    await world.urlOf(redeemCode, {}, 'ann')
    expect([(await world.run(finishSignOut, url)).kind, (await world.run(finishSignOut, url)).kind]).toEqual([
      'redirect',
      'confirm',
    ])
    expect(await all(world.services.sessions.scan())).toMatchObject([{ claims: { sub: 'ann' } }])
    expect(await world.run(finishSignOut, url.replace('bye', 'other'))).toEqual({ kind: 'bad-link' })
  })

  test('by a token, or from another site, clears no cookie', async () => {
    const { run, urlOf, services, browserAt } = setUp()
    await run(redeemCode, await urlOf(redeemCode))
    expect([
      continueSignOut(services, browserAt(APP), { ended: [], isByToken: true }).setCookies,
      continueSignOut(services, { ...browserAt(APP), cookies: [] }, { ended: [] }).setCookies,
    ]).toEqual([[], []])
  })

  test("in the provider's frame needs the session's own issuer", async () => {
    const { urlOf, services } = setUp()
    await urlOf(redeemCode)
    const leftAfter = async (issuer) => {
      await frontChannelLogout(services, { issuer, sid: 'ann-sid', ip: '192.0.2.1' })
      return (await all(services.sessions.scan())).length
    }
    expect([await leftAfter('https://other.example'), await leftAfter(ISSUER)]).toEqual([1, 0])
  })

  test('keeps its target in a cookie, for a provider that returns only to a registered address', async () => {
    const world = setUp()
    world.provider.needsRegisteredLogoutUrl = true
    const { searchParams } = new URL((await world.run(finishSignOut, await signedOut(world))).location)
    const back = searchParams.get('post_logout_redirect_uri')
    expect(back).toBe(`${AUTH}/.pomerium/signed_out`)
    expect([
      await world.run(afterProviderLogout, back),
      await world.run(afterProviderLogout, back),
    ]).toMatchObject([{ location: `${WIKI}/bye` }, undefined])
    const cookies = [{ name: '_pomerium_signed_out', value: 'https://elsewhere.example/' }]
    expect(await world.run(afterProviderLogout, back, { cookies })).toBeUndefined()
  })
})
