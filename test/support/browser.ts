import { chromium } from 'playwright-core'
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest'
import { PROGRAMS } from '../../scripts/lib/system.js'

// WebAuthn refuses a page whose certificate error was merely clicked through, hence the first flag.
const FLAGS = [
  '--ignore-certificate-errors',
  '--disable-quic',
  '--disable-background-networking',
  '--no-proxy-server',
]

/** Chromium for the enclosing suite. Gives a function that opens a page with no cookies. */
export function useBrowser() {
  let browser
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: PROGRAMS.chromium(), args: FLAGS })
  })
  afterAll(() => browser?.close())

  return async function newPage(options) {
    const context = await browser.newContext(options)
    const violations = []
    context.on(
      'console',
      (message) => /Content.Security.Policy/.test(message.text()) && violations.push(message.text()),
    )
    onTestFinished(async () => {
      await context.close()
      expect(violations).toEqual([])
    })
    return context.newPage()
  }
}

export async function submitLogin(page, login = 'ann@example.com') {
  await page.getByLabel('Account').fill(login)
  await page.getByRole('button', { name: 'Sign in' }).click()
}

export async function signIn(page, url, login) {
  await page.goto(url)
  await submitLogin(page, login)
  await page.waitForURL(
    (reached) => reached.origin === new URL(url).origin && !reached.pathname.includes('callback'),
  )
}

/** What the echoing upstream has put on the page. */
export const echoOn = async (page) => JSON.parse(await page.locator('pre').innerText())

export async function addAuthenticator(page, options = {}) {
  const devtools = await page.context().newCDPSession(page)
  await devtools.send('WebAuthn.enable')
  const { authenticatorId } = await devtools.send('WebAuthn.addVirtualAuthenticator', {
    options: {
      protocol: 'ctap2',
      transport: 'internal',
      hasResidentKey: true,
      hasUserVerification: true,
      isUserVerified: true,
      ...options,
    },
  })
  return {
    credentials: async () =>
      (await devtools.send('WebAuthn.getCredentials', { authenticatorId })).credentials,
    add: (credential) => devtools.send('WebAuthn.addCredential', { authenticatorId, credential }),
  }
}
