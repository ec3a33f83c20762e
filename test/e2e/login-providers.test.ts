// Two real providers, which both call Limen "limen" and both have the same users.

import { decodeJwt } from 'jose'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Agent } from '../../scripts/lib/agent.js'
import { LIMEN } from '../../scripts/lib/paths.js'
import { scratchFolder } from '../../scripts/lib/processes.js'
import { startProvider } from '../../scripts/lib/provider.js'
import { createClient } from '../../src/client/index.ts'
import { accessibilityFaults } from '../support/axe.ts'
import { addAuthenticator, echoOn, submitLogin, useBrowser } from '../support/browser.ts'
import { MEMBERS, useStack, withToken } from '../support/stack.ts'
import { runClient } from '../support/terminal.ts'

const ANYONE = { allow_any_authenticated_user: true }
const BOTH = { login_providers: ['default', 'partner'] }
const newPage = useBrowser()
let partner

const stack = useStack(async ({ url, own, accounts }) => {
  const redirectUris = [url('auth', '/.pomerium/providers/partner/oauth2/callback')]
  partner = own(await startProvider({ accounts, redirectUris }))
  const withDevice = { policy: { allow: { and: [{ device: { type: 'any' } }] } } }
  return {
    pass_identity_headers: true,
    login_providers: {
      default: { label: 'Example staff' },
      partner: {
        ...partner.settings,
        label: 'Partner <Ltd>',
        email_domains: ['example.org'],
        own_redirect_uri: true,
      },
    },
    routes: [
      { from: url('app'), prefix: '/staff/device', ...withDevice },
      { from: url('app'), prefix: '/staff', ...ANYONE },
      { from: url('app'), prefix: '/partner/device', login_providers: ['partner'], ...withDevice },
      { from: url('app'), prefix: '/partner', login_providers: ['partner'], ...ANYONE },
      { from: url('app'), prefix: '/members', ...BOTH, policy: MEMBERS },
      { from: url('app'), prefix: '/mfa', acr_values: ['mfa'], ...ANYONE },
      { from: url('app'), prefix: '/recent', max_auth_age: '3s', ...ANYONE },
      { from: url('app'), ...BOTH, ...ANYONE },
      { from: url('wiki'), ...BOTH, ...ANYONE },
    ],
  }
})

const callerIn = ({ headers }) => decodeJwt(headers['x-pomerium-jwt-assertion'])
const heading = (page) => page.getByRole('heading', { level: 1 }).innerText()

async function callerAt(page, path, login) {
  await page.goto(stack.url('app', path))
  if (login) await submitLogin(page, login)
  return callerIn(await echoOn(page))
}

describe('in a browser', () => {
  test('the chooser leads to each provider, keeps the fragment, and remembers the choice', async () => {
    const page = await newPage()
    const choices = () => page.locator('.choices a').allTextContents()
    await page.goto(stack.url('app', '/page?a=1#part'))
    expect([await choices(), await accessibilityFaults(page)]).toEqual([
      ['Example staff', 'Partner <Ltd>'],
      [],
    ])
    await page.getByRole('link', { name: 'Partner' }).click()
    await submitLogin(page, 'pat@example.org')
    expect(callerIn(await echoOn(page))).toMatchObject({
      sub: 'partner/pat@example.org',
      provider: 'partner',
    })
    expect(page.url()).toBe(stack.url('app', '/page?a=1#part'))
    await page.goto(stack.url('wiki'))
    expect(callerIn(await echoOn(page)).provider).toBe('partner')

    await stack.limen.run('sessions', 'revoke', '--user', 'partner/pat@example.org')
    await expect.poll(() => page.reload().then(choices)).toEqual(['Partner <Ltd> Last used', 'Example staff'])
    expect(await accessibilityFaults(page)).toEqual([])
  })

  test("a partner's user with a staff email is refused, and switches to the staff's provider", async () => {
    const page = await newPage()
    await page.goto(stack.url('app', '/members#part'))
    await page.getByRole('link', { name: 'Partner' }).click()
    await submitLogin(page, 'ceo@example.com')
    await page.getByText('does not speak for its domain').waitFor()
    await page.getByRole('button', { name: 'Switch account' }).click()
    await page.getByRole('link', { name: 'Example staff' }).click()
    await submitLogin(page, 'ceo@example.com')
    expect(callerIn(await echoOn(page))).toMatchObject({ sub: 'ceo@example.com', provider: 'default' })
    expect(page.url()).toBe(stack.url('app', '/members#part'))
  })

  test('one host holds both sessions, each with its own devices, and one sign-out ends both everywhere', async () => {
    const page = await newPage()
    await addAuthenticator(page)
    await callerAt(page, '/staff', 'twin@example.org')
    await callerAt(page, '/partner', 'twin@example.org')
    await page.goto(stack.url('app', '/staff/device'))
    await page.getByRole('button', { name: 'Register device' }).click()
    expect(callerIn(await echoOn(page)).sub).toBe('twin@example.org')
    await page.goto(stack.url('app', '/partner/device'))
    expect(await page.getByRole('button').allTextContents()).toEqual(['Register device'])

    await page.goto(stack.url('app', '/.pomerium/'))
    expect(await accessibilityFaults(page)).toEqual([])
    await page.getByRole('link', { name: 'twin@example.org' }).click()
    await page.getByText('In use').waitFor()
    await page.getByRole('button', { name: 'Sign out' }).click()
    for (const provider of [stack.provider, partner]) {
      await page.waitForURL(({ origin }) => origin === provider.url)
      await page.getByRole('button', { name: 'Sign out here too' }).click()
    }
    await page.getByRole('heading', { name: 'You are signed out' }).waitFor()
    for (const path of ['/staff', '/partner']) {
      await page.goto(stack.url('app', path))
      await page.getByLabel('Account').waitFor()
    }
  })

  test('a step-up comes back to the URL, in the same session and with its device', async () => {
    const page = await newPage()
    await addAuthenticator(page)
    const { sid } = await callerAt(page, '/staff', 'max@example.com')
    await page.goto(stack.url('app', '/staff/device'))
    await page.getByRole('button', { name: 'Register device' }).click()
    await echoOn(page)
    const challenge = await page.evaluate(async () => (await fetch('/mfa')).headers.get('www-authenticate'))
    expect(challenge).toMatch(/^Bearer error="insufficient_user_authentication", .* acr_values="mfa"$/)
    expect((await callerAt(page, '/mfa/x?y#z', 'max@example.com')).sid).toBe(sid)
    expect([page.url(), (await callerAt(page, '/staff/device')).sid]).toEqual([
      stack.url('app', '/mfa/x?y#z'),
      sid,
    ])
  })

  test('a provider that ignores a step-up gives one refusal, and the rest stays open', async () => {
    const { behaviour } = stack.provider
    const { acrFor } = behaviour
    onTestFinished(() => Object.assign(behaviour, { acrFor }))
    behaviour.acrFor = () => 'password'
    const page = await newPage()
    await page.goto(stack.url('app', '/mfa'))
    await submitLogin(page)
    await page.getByText('did not confirm the kind of login').waitFor()
    expect([await heading(page), (await callerAt(page, '/staff')).sub]).toEqual([
      'Access denied',
      'ann@example.com',
    ])
  })
})

describe('from a terminal', () => {
  function terminal() {
    const [home, browser] = [scratchFolder(), new Agent('ann@example.org')]
    return async function token(path, ...flags) {
      const args = [LIMEN, 'token', stack.url('app', path), ...flags]
      const { stdout, stderr, loggedIn } = await runClient(stack, browser, process.execPath, args, home)
      const reply = await stack.get('app', path, withToken(stdout.trim()))
      return { loggedIn, outcome: reply.status === 200 ? callerIn(reply.json()).provider : stderr }
    }
  }

  test('limen token signs in at the provider that the path or --provider needs, and only if it must', async () => {
    const token = terminal()
    expect([
      await token('/partner'),
      await token('/'),
      await token('/staff'),
      await token('/', '--provider', 'partner'),
      await token('/staff', '--provider', 'partner'),
    ]).toEqual([
      { loggedIn: true, outcome: 'partner' },
      { loggedIn: false, outcome: 'partner' },
      { loggedIn: true, outcome: 'default' },
      { loggedIn: true, outcome: 'partner' },
      { loggedIn: false, outcome: expect.stringContaining('accepts no provider named partner') },
    ])
  })

  test('limen token stops with the reason if the provider does not step up', async () => {
    const { behaviour } = stack.provider
    const { acrFor } = behaviour
    onTestFinished(() => Object.assign(behaviour, { acrFor }))
    behaviour.acrFor = () => 'password'
    expect((await terminal()('/mfa')).outcome).toContain('limen: The identity provider did not confirm')
  })

  test('limen token steps up', async () => {
    const token = terminal()
    const results = [await token('/staff'), await token('/mfa'), await token('/mfa'), await token('/staff')]
    expect(results.map(({ loggedIn, outcome }) => [loggedIn, outcome])).toEqual(
      [true, true, false, false].map((loggedIn) => [loggedIn, 'default']),
    )
  })

  test("the library steps up when its login has aged, and passes an app's own challenge on", async () => {
    const browser = new Agent('ann@example.com')
    const logins = []
    const openBrowser = (url) => void logins.push(browser.visit(url))
    const { fetch, token } = createClient({
      credentialsDir: scratchFolder(),
      ca: stack.authority.cert,
      openBrowser,
    })
    const { jwt } = await token(stack.url('app', '/recent'))
    await expect.poll(async () => (await stack.get('app', '/recent', withToken(jwt))).status).toBe(401)
    const stepped = await fetch(stack.url('app', '/recent'), { method: 'POST', body: 'once' })
    const header = 'www-authenticate:Bearer error="insufficient_user_authentication"'
    const fromApp = await fetch(stack.url('app', `/staff?${new URLSearchParams({ status: 401, header })}`))
    const reached = stack.upstream.seen.filter(({ url }) => url.includes('status=401'))
    expect([stepped.status, fromApp.status, reached.length, logins.length]).toEqual([200, 401, 1, 2])
  })
})

test('limen doctor tries each provider, by its name', async () => {
  const { findings } = JSON.parse((await stack.limen.run('doctor', '--json')).stdout)
  const uris = findings.filter(({ check }) => check === 'redirect URI').map(({ detail }) => detail)
  expect(uris).toEqual([
    `default: ${stack.url('auth', '/oauth2/callback')} is registered`,
    `partner: ${stack.url('auth', '/.pomerium/providers/partner/oauth2/callback')} is registered`,
  ])
})

test("one provider's outage leaves the chooser and the other working", async () => {
  onTestFinished(() => Object.assign(partner.behaviour, { intercept: undefined }))
  partner.behaviour.intercept = (context) => Object.assign(context, { status: 503 })
  const browser = new Agent('ann@example.com')
  const { url } = await browser.visit(stack.url('app'))
  await expect.poll(async () => (await browser.request(`${url}&limen_provider=partner`)).status).toBe(503)
  expect(browser.history.at(-1).body).toContain('Choose another way to sign in')
  expect((await browser.visit(`${url}&limen_provider=default`)).status).toBe(200)
})
