import { describe, expect, test } from 'vitest'
import { echoOn, signIn, submitLogin, useBrowser } from '../support/browser.ts'
import { MEMBERS, SHAPES, twoApps, useStack } from '../support/stack.ts'

const newPage = useBrowser()

describe.each(SHAPES)('in Chromium, %s', (shape) => {
  const stack = useStack(twoApps, { shape })

  test('a person signs in, opens a second host, looks at their account and signs out', async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/a%20b?x=1&y'))
    expect((await echoOn(page)).url).toBe('/a%20b?x=1&y')
    await page.goto(stack.url('wiki', '/'))
    expect((await echoOn(page)).headers.cookie).toBeUndefined()

    await page.goto(stack.url('app', '/.pomerium'))
    expect(await page.locator('main').innerText()).toMatch(/ann@example.com[\s\S]*staff[\s\S]*Expires/)
    await page.getByRole('button', { name: 'Sign out' }).click()
    await page.getByRole('button', { name: 'Sign out here too' }).click()
    await page.getByText('You are signed out').waitFor()
    await page.goto(stack.url('wiki', '/'))
    await page.getByLabel('Account').waitFor()
  })

  test("the URL's fragment survives the provider's form", async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/mail?a=1#/item/7?b=%20&c'))
    expect(page.url()).toBe(stack.url('app', '/mail?a=1#/item/7?b=%20&c'))
  })

  test('a denied user switches account', async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/secret'), 'eve@example.org')
    await page.getByText('You are signed in as eve@example.org').waitFor()
    await page.getByRole('button', { name: 'Switch account' }).click()
    await submitLogin(page, 'ann@example.com')
    expect((await echoOn(page)).url).toBe('/secret')
  })

  test("what Pomerium's browser SDK does: fetch the user, and navigate to sign_out", async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/'))
    const user = await page.evaluate(async () => (await fetch('/.pomerium/user')).json())
    expect(user.email).toBe('ann@example.com')
    await page.evaluate(() => location.assign('/.pomerium/sign_out'))
    await page.getByRole('button', { name: 'Sign out here too' }).waitFor()
    await page.goto(stack.url('app', '/ping'))
    expect(await page.evaluate(async () => (await fetch('/.pomerium/user')).status)).toBe(401)
  })
})

describe('cookies in Chromium', () => {
  const COMPANIONS = ['wiki', 'api', 'docs', 'mail', 'chat']
  const stack = useStack(({ url }) => ({
    routes: [
      {
        from: url('app'),
        prefix: '/suite',
        policy: MEMBERS,
        depends_on: COMPANIONS.map((host) => new URL(url(host)).host),
      },
      ...['app', ...COMPANIONS].map((host) => ({ from: url(host), policy: MEMBERS })),
    ],
  }))
  const hostsWithSession = async (page) =>
    (await page.context().cookies())
      .filter(({ name }) => name === '_pomerium')
      .map(({ domain }) => domain.split('.limen')[0])

  test('one login signs in to five companion hosts', async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/suite#top'))
    expect(page.url()).toBe(stack.url('app', '/suite#top'))
    expect((await hostsWithSession(page)).sort()).toEqual(['app', ...COMPANIONS].sort())
  })

  test('a login needs no scripts', async () => {
    const page = await newPage({ javaScriptEnabled: false })
    await signIn(page, stack.url('app', '/plain'))
    expect(page.url()).toBe(stack.url('app', '/plain'))
  })

  const combinations = [undefined, 'lax', 'strict', 'none'].flatMap((sameSite) =>
    ['query', 'form_post'].map((mode) => [sameSite, mode]),
  )
  test.each(combinations)(
    'SameSite %s completes with response mode %s',
    async (cookie_same_site, response_mode) => {
      await stack.limen.reconfigure({ cookie_same_site, idp_request_params: { response_mode } })
      const page = await newPage()
      await signIn(page, stack.url('app', '/here#there'))
      expect((await echoOn(page)).url).toBe('/here')
      expect(page.url()).toBe(stack.url('app', '/here#there'))
    },
  )

  test('cookie_domain shares one cookie among the hosts under it', async () => {
    await stack.limen.reconfigure({ cookie_same_site: undefined, cookie_domain: 'limen.localhost' })
    const page = await newPage()
    await signIn(page, stack.url('app', '/'))
    expect((await page.goto(stack.url('wiki', '/'))).request().redirectedFrom()).toBeNull()
  })
})
