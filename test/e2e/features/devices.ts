import { expect, test } from 'vitest'
import { addAuthenticator, echoOn, signIn, useBrowser } from '../../support/browser.ts'

const needs = (device) => ({ allow: { and: [{ domain: 'example.com' }, { device }] } })
const press = (page, name) => page.getByRole('button', { name }).click()
const complaint = (page) => page.getByRole('alert').filter({ hasText: /./ }).innerText()

export function devices(useConfig) {
  const newPage = useBrowser()
  const stack = useConfig(({ url }) => ({
    routes: [
      { from: url('app'), prefix: '/enclave', policy: needs({ type: 'enclave_only' }) },
      { from: url('app'), prefix: '/approved', policy: needs({ approved: true }) },
      { from: url('app'), policy: needs({ type: 'any' }) },
      { from: url('wiki'), policy: needs({ type: 'any' }) },
    ],
  }))
  let users = 0

  /** A new user, at the page that asks for a device. */
  async function arrive(path = '/', authenticatorOptions = {}, login = `user${++users}@example.com`) {
    const page = await newPage()
    const authenticator = await addAuthenticator(page, authenticatorOptions)
    await signIn(page, stack.url('app', path), login)
    return { page, authenticator, login }
  }

  async function register(...args) {
    const user = await arrive(...args)
    await press(user.page, 'Register device')
    await user.page.waitForURL((url) => !url.pathname.startsWith('/.pomerium'))
    return user
  }

  /** Another session, in a browser that holds the first one's credential. */
  async function cloneOf({ authenticator, login }, { host = 'app', as = login, signCount } = {}) {
    const page = await newPage()
    const [credential] = await authenticator.credentials()
    await (await addAuthenticator(page)).add({
      ...credential,
      rpId: 'limen.localhost',
      signCount: signCount ?? credential.signCount,
    })
    await signIn(page, stack.url(host, '/'), as)
    return { page, credential }
  }

  /** Has the page answer a challenge, which `change` may alter, and gives a function that posts the answer. */
  async function answer(page, { type = 'any', change = {}, signAt = page } = {}) {
    const url = `/.pomerium/webauthn?pomerium_device_type=${type}`
    const { requestOptions, csrfToken } = await page.evaluate(
      async (url) => (await fetch(url, { headers: { accept: 'application/json' } })).json(),
      url,
    )
    const origin = page.url()
    if (signAt !== page) await page.goto(signAt)
    const credential = await page.evaluate(
      async (options) =>
        JSON.stringify(
          await navigator.credentials.get({
            publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options),
          }),
        ),
      { ...requestOptions, ...change },
    )
    if (signAt !== page) await page.goto(origin)
    return (token = csrfToken) =>
      page.evaluate(
        async ([url, headers]) =>
          (await fetch(`${url}&action=authenticate`, { method: 'POST', headers })).status,
        [url, { 'x-csrf-token': token, 'x-limen-credential': credential }],
      )
  }

  test('the page says so if it cannot run its script', async () => {
    const page = await newPage({ javaScriptEnabled: false })
    await signIn(page, stack.url('app', '/'), `user${++users}@example.com`)
    expect(await page.locator('noscript p').isVisible()).toBe(true)
  })

  const allowing = ({ credentialId }) => ({
    allowCredentials: [{ type: 'public-key', id: Buffer.from(credentialId, 'base64').toString('base64url') }],
  })
  const deviceIdOf = async ({ login }) =>
    JSON.parse((await stack.limen.run('devices', 'list', '--user', login, '--json')).stdout)[0].id

  test('a user registers, returns to their URL, and needs no second device on another host', async () => {
    const { page } = await arrive('/report?id=a%20b#top')
    expect(await page.getByRole('button').allInnerTexts()).toEqual(['Register device'])
    await press(page, 'Register device')
    expect([(await echoOn(page)).url, new URL(page.url()).hash]).toEqual(['/report?id=a%20b', '#top'])
    await page.goto(stack.url('wiki', '/'))
    expect((await echoOn(page)).url).toBe('/')
  })

  test('a new session must verify the device; removing it closes both sessions', async () => {
    const user = await register()
    const { page: second } = await cloneOf(user, { host: 'wiki' })
    await press(second, 'Verify device')
    expect((await echoOn(second)).url).toBe('/')

    await user.page.goto(stack.url('app', '/.pomerium/'))
    await user.page.getByText(await deviceIdOf(user)).waitFor()
    await press(user.page, 'Remove')
    expect(user.page.url()).toContain('pomerium_idp_id=')
    await user.page.getByText('You have no devices').waitFor()
    for (const page of [user.page, second]) {
      await page.goto(stack.url('wiki', '/'))
      expect(await page.getByRole('button').allInnerTexts()).toEqual(['Register device'])
    }
  })

  test('the account page registers a device and confirms it', async () => {
    const user = await arrive('/.pomerium/')
    await press(user.page, 'Register device')
    await user.page.getByText('Device enrolled').waitFor()
    expect(await user.page.locator('code').innerText()).toBe(await deviceIdOf(user))
  })

  test('an answer needs the CSRF token, and its challenge works once', async () => {
    const { page } = await register()
    const post = await answer(page)
    expect([await post(''), await post(), await post()]).toEqual([403, 200, 400])
  })

  test('a spent challenge is refused even under a fresh signature', async () => {
    const { page } = await register()
    const fresh = await page.evaluate(async () =>
      (await fetch('/.pomerium/webauthn', { headers: { accept: 'application/json' } })).json(),
    )
    const change = { challenge: fresh.requestOptions.challenge }
    expect([await (await answer(page, { change }))(), await (await answer(page, { change }))()]).toEqual([
      200, 400,
    ])
  })

  test('an answer made at another origin is refused', async () => {
    const { page } = await register()
    expect(await (await answer(page, { signAt: stack.url('wiki', '/ping') }))()).toBe(400)
  })

  test.each([{ crossOrigin: true }, { topOrigin: 'https://other.example' }])(
    'an answer made in a frame, with %o, is refused',
    async (framed) => {
      const { page } = await arrive()
      await page.evaluate((framed) => {
        const create = navigator.credentials.create.bind(navigator.credentials)
        navigator.credentials.create = async (options) => {
          const credential = await create(options)
          const client = JSON.parse(new TextDecoder().decode(credential.response.clientDataJSON))
          const value = new TextEncoder().encode(JSON.stringify({ ...client, ...framed })).buffer
          Object.defineProperty(credential.response, 'clientDataJSON', { value })
          return credential
        }
      }, framed)
      await press(page, 'Register device')
      expect(await complaint(page)).toContain('frame')
    },
  )

  test('a cloned authenticator, whose counter lags, is refused', async () => {
    const user = await register()
    await (await answer(user.page))()
    const { page } = await cloneOf(user, { signCount: 0 })
    await press(page, 'Verify device')
    expect(await complaint(page)).toContain('counter')
  })

  test('a device of one type is neither offered nor accepted for another', async () => {
    const { page, authenticator } = await register()
    const change = allowing((await authenticator.credentials())[0])
    expect(await (await answer(page, { type: 'enclave_only', change }))()).toBe(400)

    await page.goto(stack.url('app', '/enclave'))
    expect(await page.getByRole('button').allInnerTexts()).toEqual(['Register device'])
    await press(page, 'Register device')
    expect((await echoOn(page)).url).toBe('/enclave')
  })

  test.each([
    ['a security key', { transport: 'usb' }, 'built into the device'],
    ['a synced passkey', { defaultBackupEligibility: true }, 'synced passkey'],
  ])('enclave_only refuses %s, even if the page lets it through', async (_, options, reason) => {
    const { page } = await arrive('/enclave', options)
    await page.locator('#ceremony').evaluate((box) => {
      box.dataset.challenges = box.dataset.challenges.replace('"authenticatorAttachment":"platform",', '')
    })
    await press(page, 'Register device')
    expect(await complaint(page)).toContain(reason)
  })

  test("another user's device can be neither used nor removed", async () => {
    const owner = await register()
    const { page, credential } = await cloneOf(owner, { as: 'other@example.com' })
    await page.goto(stack.url('app', '/.pomerium/'))
    expect(await (await answer(page, { change: allowing(credential) }))()).toBe(400)

    const csrf = new URL(
      await page
        .locator('form')
        .first()
        .evaluate((form) => form.action),
    ).search
    const removal = `/.pomerium/webauthn${csrf}&action=unregister&pomerium_device_credential_id=${await deviceIdOf(owner)}`
    expect(await page.evaluate(async (url) => (await fetch(url, { method: 'POST' })).status, removal)).toBe(
      404,
    )
    expect((await owner.page.reload()).status()).toBe(200)
  })

  test('a device gets 450 until the operator approves it, and loses access when revoked', async () => {
    const user = await register()
    const id = await deviceIdOf(user)
    expect((await user.page.goto(stack.url('app', '/approved'))).status()).toBe(450)
    await stack.limen.run('devices', 'approve', id)
    expect((await user.page.reload()).status()).toBe(200)
    await stack.limen.run('devices', 'revoke', id)
    await user.page.reload()
    expect(user.page.url()).toContain('/.pomerium/webauthn')
  })
}
