import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { connect } from 'node:net'
import { join } from 'node:path'
import { pipeline } from 'node:stream'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Agent, request } from '../../scripts/lib/agent.js'
import { LIMEN, ROOT } from '../../scripts/lib/paths.js'
import { scratchFolder, serveOnLoopback } from '../../scripts/lib/processes.js'
import { createClient } from '../../src/client/index.ts'
import { MEMBERS, startStack, useStack, withToken } from '../support/stack.ts'
import { runClient } from '../support/terminal.ts'

const stack = useStack(({ url, port }) => ({
  pass_identity_headers: true,
  routes: [url('app'), `https://localhost:${port}`].map((from) => ({ from, policy: MEMBERS })),
}))

const refreshes = () =>
  stack.provider.requests.filter(({ params }) => params?.grant_type === 'refresh_token').length
const expired = (jwt) => jwt.replace(/\..*\./, `.${Buffer.from('{"exp":1}').toString('base64url')}.`)

const runAsUser = (...command) => runClient(stack, new Agent('ann@example.com'), ...command)

describe('limen login, token and logout', () => {
  function terminal() {
    const home = scratchFolder()
    const folder = join(home, '.config/limen/credentials')
    const file = () => join(folder, readdirSync(folder)[0])
    return {
      folder,
      file,
      run: (command, ...flags) =>
        runAsUser(process.execPath, [LIMEN, command, stack.url('app', '/any/path'), ...flags], home),
      runWith: (variables, ...args) =>
        runAsUser(process.execPath, [LIMEN, ...args, stack.url('app')], home, variables),
      age() {
        const stored = JSON.parse(readFileSync(file(), 'utf8'))
        writeFileSync(file(), JSON.stringify({ ...stored, jwt: expired(stored.jwt) }))
      },
    }
  }
  const statusWith = async ({ stdout }) => (await stack.get('app', '/', withToken(stdout.trim()))).status

  test('says so where nobody can sign in', async () => {
    const machines = await startStack(({ url }) => ({
      idp_provider: undefined,
      idp_provider_url: undefined,
      idp_client_id: undefined,
      idp_client_secret: undefined,
      authenticate_service_url: undefined,
      routes: [{ from: url('app'), policy: { allow: { or: [{ service_account: 'ci' }] } } }],
    }))
    onTestFinished(machines.stop)
    const command = [LIMEN, 'token', machines.url('app')]
    const { status, stderr } = await runClient(
      machines,
      undefined,
      process.execPath,
      command,
      scratchFolder(),
    )
    expect([status, stderr]).toEqual([
      1,
      expect.stringMatching(/has no identity provider.*service-accounts/s),
    ])
  })

  test('gives kubectl the version of credential that it asks for', async () => {
    const apiVersion = 'client.authentication.k8s.io/v1beta1'
    const KUBERNETES_EXEC_INFO = JSON.stringify({ kind: 'ExecCredential', apiVersion, spec: {} })
    const { stdout } = await terminal().runWith(
      { KUBERNETES_EXEC_INFO },
      'token',
      '--format',
      'exec-credential',
    )
    expect(JSON.parse(stdout).apiVersion).toBe(apiVersion)
  })

  test.each([
    ['https_proxy', 'localhost', undefined],
    ['ALL_PROXY', 'http://localhost', undefined],
    ['HTTPS_PROXY', 'https://localhost', true],
  ])('goes through %s=%s, with the authority of --ca-cert', async (name, host, isSecure) => {
    const targets = new Set()
    const server = (isSecure ? https : http).createServer(isSecure ? stack.certificate.pair : {})
    server.on('connect', ({ url }, client) => {
      targets.add(url)
      client.write('HTTP/1.1 200 OK\r\n\r\n')
      pipeline(client, connect(stack.port, '127.0.0.1'), client, () => {})
    })
    const proxy = await serveOnLoopback(server)
    onTestFinished(proxy.stop)
    const unset = Object.keys(process.env)
      .filter((key) => /_proxy$/i.test(key))
      .map((key) => [key, undefined])
    const variables = {
      ...Object.fromEntries(unset),
      NODE_EXTRA_CA_CERTS: '',
      [name]: `${host}:${proxy.port}`,
    }
    const { status } = await terminal().runWith(variables, 'login', '--ca-cert', stack.authority.certFile)
    expect([status, ...targets]).toEqual([0, new URL(stack.url('app')).host])
  })

  test.each(['$ --new "a b"', "'$' --new 'a b' %s"])(
    'opens BROWSER=%s, whose path has a space',
    async (form) => {
      const browser = join(scratchFolder(), 'My Browser')
      writeFileSync(browser, '#!/bin/sh\nprintf "%s\\n" "$@" > "$0.out"', { mode: 0o755 })
      await terminal().runWith({ BROWSER: form.replace('$', browser) }, 'login')
      await expect.poll(() => readFileSync(`${browser}.out`, 'utf8')).toMatch(/^--new\na b\nhttps:\S+\n$/)
    },
  )

  test('login keeps a private credential, token prints it, and logout ends it', async () => {
    const { run, file, folder } = terminal()
    expect(await run('login')).toMatchObject({ status: 0, stdout: '', loggedIn: true })
    expect([statSync(file()).mode & 0o777, statSync(folder).mode & 0o777]).toEqual([0o600, 0o700])
    const token = await run('token')
    expect([token.loggedIn, await statusWith(token)]).toEqual([false, 200])

    expect(JSON.parse((await run('token', '--format', 'exec-credential')).stdout)).toEqual({
      apiVersion: 'client.authentication.k8s.io/v1',
      kind: 'ExecCredential',
      status: {
        token: `Pomerium-${token.stdout.trim()}`,
        expirationTimestamp: expect.stringMatching(/^\d{4}-.*Z$/),
      },
    })
    expect((await run('logout')).status).toBe(0)
    expect([await statusWith(token), readdirSync(folder)]).toEqual([401, []])
  })

  test('several at once refresh an expired token only once', async () => {
    const { run, age } = terminal()
    await run('login')
    age()
    const before = refreshes()
    const results = await Promise.all([1, 2, 3, 4].map(() => run('token')))
    expect(new Set(results.map(({ stdout }) => stdout)).size).toBe(1)
    expect([await statusWith(results[0]), refreshes() - before]).toEqual([200, 1])
  })

  test('a refused refresh leads to a new login, and a provider outage does not', async () => {
    const { run, age } = terminal()
    await run('login')
    age()
    await stack.provider.stop()
    const during = await run('token').finally(stack.provider.start)
    expect(during).toMatchObject({
      status: 1,
      stdout: '',
      loggedIn: false,
      stderr: expect.stringContaining('login is kept'),
    })
    expect((await run('token')).loggedIn).toBe(false)

    await stack.limen.run('sessions', 'revoke', '--user', 'ann@example.com')
    const after = await run('token')
    expect([after.loggedIn, await statusWith(after)]).toEqual([true, 200])
  })

  test('logout ends the session even when the token has expired', async () => {
    const { run, age, file } = terminal()
    const token = await run('token')
    age()
    expect(readFileSync(file(), 'utf8')).not.toContain(token.stdout.trim())
    await run('logout')
    expect(await statusWith(token)).toBe(401)
  })
})

describe('limen/client', () => {
  function client(onLogin = () => {}) {
    const openBrowser = async (url) => {
      await onLogin(url)
      await new Agent('ann@example.com').visit(url)
    }
    return createClient({ credentialsDir: scratchFolder(), ca: stack.authority.cert, openBrowser })
  }

  test("fetch signs in once, retries with a body after a revocation, and leaves an app's 401 alone", async () => {
    let logins = 0
    const { fetch } = client(() => logins++)
    const post = async () =>
      (await fetch(stack.url('app', '/items'), { method: 'POST', body: 'twelve bytes' })).json()
    const echoes = await Promise.all([post(), post(), post()])
    expect([logins, echoes[0].headers['content-length']]).toEqual([1, '12'])

    await stack.limen.run('sessions', 'revoke', '--user', 'ann@example.com')
    expect([(await post()).method, logins]).toEqual(['POST', 2])
    const before = refreshes()
    expect([(await fetch(stack.url('app', '/?status=401'))).status, refreshes() - before]).toEqual([401, 0])
  })

  test("it keeps the app's own Authorization, and no redirect carries its token away", async () => {
    const { fetch } = client()
    const headers = { authorization: 'Basic YTpi' }
    expect((await (await fetch(stack.url('app', '/'), { headers })).json()).headers.authorization).toBe(
      'Basic YTpi',
    )
    const away = stack.url('app', `/?status=302&header=location:${stack.upstream.url}/elsewhere`)
    expect((await fetch(away, { headers })).status).toBe(302)
    expect((await (await fetch(away)).json()).headers.authorization).toBeUndefined()
  })

  test('its listener takes tokens only on its random path', async () => {
    const statuses = []
    const { token } = client(async (url) => {
      const listener = new URL(new URL(url).searchParams.get('pomerium_redirect_uri'))
      statuses.push((await request(`${listener.origin}/?pomerium_jwt=a.b.c`)).status)
    })
    expect((await token(stack.url('app'))).jwt).not.toBe('a.b.c')
    expect(statuses).toEqual([404])
  })
})

test('the Python example signs in, stores its credential, and refreshes on 401', async () => {
  const home = scratchFolder()
  const [file, origin] = [join(home, 'credentials.json'), `https://localhost:${stack.port}`]
  const args = [
    `${ROOT}/scripts/programmatic_access.py`,
    '--dst',
    `${origin}/data`,
    '--cred',
    file,
    '--ca-cert',
    stack.authority.certFile,
  ]
  const first = await runAsUser('python3', args, home)
  expect([first.loggedIn, JSON.parse(first.stdout).url, statSync(file).mode & 0o777]).toEqual([
    true,
    '/data',
    0o600,
  ])

  const stored = JSON.parse(readFileSync(file, 'utf8'))[origin]
  expect(first.stderr).not.toContain(stored.jwt)
  writeFileSync(file, JSON.stringify({ [origin]: { ...stored, jwt: expired(stored.jwt) } }))
  const before = refreshes()
  const second = await runAsUser('python3', args, home)
  expect([second.loggedIn, JSON.parse(second.stdout).url, refreshes() - before]).toEqual([false, '/data', 1])
})

describe("what Pomerium's own clients rely on", () => {
  test('pomerium-cli: a bare loopback origin as the target, a JWS with exp, and /healthz with a bearer token', async () => {
    const { body } = await stack.get(
      'app',
      '/.pomerium/api/v1/login?pomerium_redirect_uri=http%3A%2F%2F127.0.0.1%3A40123',
    )
    expect(body).toBe(body.trim())
    const { location } = await new Agent('ann@example.com').visit(body, { stopAt: '127.0.0.1:40123' })
    const jwt = new URL(location).searchParams.get('pomerium_jwt')
    const [header, payload] = jwt
      .split('.', 2)
      .map((part) => JSON.parse(Buffer.from(part, 'base64url').toString()))
    expect([header.alg, payload.exp > Date.now() / 1000]).toEqual(['HS256', true])
    expect(
      (await stack.get('app', '/healthz', { headers: { authorization: `Bearer Pomerium-${jwt}` } })).status,
    ).toBe(200)
  })

  test('pomerium-http-adapter: a redirect for its empty token, and a payload in plain base64', async () => {
    const headers = { authorization: 'Pomerium ', accept: '*/*' }
    expect((await stack.get('app', '/', { headers })).location).toMatch(/^https:.*\/\.pomerium\/sign_in\?/)
    stack.accounts.set('a?b>c~ü???', { email: 'odd@example.com' })
    const payload = (await stack.tokens('a?b>c~ü???')).jwt.split('.')[1]
    expect(payload).toMatch(/^([A-Za-z0-9]{4})+$/)
    expect(JSON.parse(atob(payload)).sub).toBe('a?b>c~ü???')
  })
})
