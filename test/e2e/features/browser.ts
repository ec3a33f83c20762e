import { expect, test } from 'vitest'
import { echoOn, signIn, submitLogin, useBrowser } from '../../support/browser.ts'
import { twoApps } from '../../support/stack.ts'

export function inChromium(useConfig) {
  const newPage = useBrowser()
  const stack = useConfig(twoApps)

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

  test('a denied user switches account, and comes back to the same place', async () => {
    const page = await newPage()
    await signIn(page, stack.url('app', '/secret#/a\\b?c=%20'), 'eve@example.org')
    await page.getByText('You are signed in as eve@example.org').waitFor()
    await page.getByRole('button', { name: 'Switch account' }).click()
    await submitLogin(page, 'ann@example.com')
    expect([(await echoOn(page)).url, page.url()]).toEqual([
      '/secret',
      stack.url('app', '/secret#/a\\b?c=%20'),
    ])
  })

  test("the URL's fragment survives the link on a 401 page", async () => {
    const page = await newPage()
    await page.setExtraHTTPHeaders({ 'x-pomerium-authorization': 'spoilt' })
    await page.goto(stack.url('app', '/mail#item'))
    await page.setExtraHTTPHeaders({})
    await page.getByRole('link', { name: 'Sign in' }).click()
    await submitLogin(page, 'ann@example.com')
    expect([(await echoOn(page)).url, page.url()]).toEqual(['/mail', stack.url('app', '/mail#item')])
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
}
