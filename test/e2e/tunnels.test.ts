import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { pipeline } from 'node:stream'
import { buffer, text } from 'node:stream/consumers'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Agent, request } from '../../scripts/lib/agent.js'
import { LIMEN } from '../../scripts/lib/paths.js'
import { launch, scratchFolder, serveOnLoopback } from '../../scripts/lib/processes.js'
import { startPostgres } from '../../scripts/lib/stores.js'
import { startSshd } from '../support/ssh.ts'
import { MEMBERS, useStack, withToken } from '../support/stack.ts'

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')

const upstreamSockets = []

/** `digest` answers only once its client has finished, and `echo` speaks first. */
async function configure({ url, own, upstream }, more = []) {
  const serve = async (handle) => {
    const server = createServer({ allowHalfOpen: true }, (socket) => handle(socket.on('error', () => {})))
    return `tcp://127.0.0.1:${own(await serveOnLoopback(server)).port}`
  }
  const echo = await serve(
    (socket) => upstreamSockets.push(socket) && socket.write('hello ') && socket.pipe(socket),
  )
  const digest = await serve((socket) => {
    const hash = createHash('sha256')
    socket.on('data', (chunk) => hash.update(chunk)).on('end', () => socket.end(hash.digest('hex')))
  })
  const behind = (target) => `tcp+${url('api')}/${target}`
  return {
    routes: [
      { from: `tcp+${url('docs').replace(/\d+$/, '5432')}`, to: echo, policy: MEMBERS },
      { from: behind('echo.internal:7'), to: echo, policy: MEMBERS, description: 'Says it again' },
      { from: behind('digest.internal:1'), to: digest, policy: MEMBERS },
      { from: behind('public.internal:7'), to: echo, allow_public_unauthenticated_access: true },
      { from: behind('bob.internal:7'), to: echo, allowed_users: ['bob@example.com'] },
      { from: behind('mfa.internal:7'), to: echo, policy: MEMBERS, acr_values: ['mfa'] },
      { from: behind('robots.internal:7'), to: echo, policy: { allow: { or: [{ service_account: true }] } } },
      { from: behind(new URL(url('app')).host), to: echo, policy: MEMBERS },
      ...more.map(([target, port]) => ({
        from: behind(target),
        to: `tcp://127.0.0.1:${port}`,
        policy: MEMBERS,
      })),
      { from: url('app'), to: upstream.url, policy: MEMBERS },
    ],
  }
}

/** As pomerium-cli does it: HTTP/1.1, with no Accept. Gives the socket, or the status of a refusal. */
async function connectTo(stack, target, headers = {}) {
  const options = {
    host: '127.0.0.1',
    port: stack.port,
    method: 'CONNECT',
    path: target,
    rejectUnauthorized: false,
  }
  const [{ statusCode }, socket, head] = await once(
    https.request({ ...options, headers: { host: target, ...headers } }).end(),
    'connect',
  )
  onTestFinished(() => socket.destroy())
  socket.on('error', () => {}).unshift(head)
  return statusCode === 200 ? socket : statusCode
}

const greeting = async (socket) =>
  typeof socket === 'number' ? socket : `${(await once(socket.resume(), 'data'))[0]}`

/** A user's terminal, whose browser signs in whenever a command asks for that. */
function terminal(stack, login = 'ann@example.com') {
  const home = scratchFolder()
  const env = {
    ...process.env,
    HOME: home,
    XDG_CONFIG_HOME: '',
    BROWSER: 'true',
    NODE_EXTRA_CA_CERTS: stack.authority.certFile,
  }
  const [browser, opened] = [new Agent(login), new Set()]
  function run(command, args, variables) {
    const child = launch(command, args, { env: { ...env, ...variables } })
    const timer = setInterval(() => {
      for (const link of child.stderr.match(/https?:\S+sign_in\S+(?=\n)/g) ?? []) {
        if (!opened.has(link)) browser.visit(link)
        opened.add(link)
      }
    }, 50)
    onTestFinished(() => child.stop('SIGKILL').then(() => clearInterval(timer)))
    return child
  }
  async function listen(target, flags = [], variables = {}) {
    const destination = target.includes('internal') ? `tcp+${stack.url('api')}/${target}` : target
    const child = run(process.execPath, [LIMEN, 'tcp', destination, ...flags], variables)
    const port = Number(await child.until(() => /Listening on 127.0.0.1:(\d+)/.exec(child.stderr)?.[1]))
    return {
      child,
      port,
      open: () => connect({ port, host: '127.0.0.1', allowHalfOpen: true }).on('error', () => {}),
    }
  }
  return { home, run, listen, opened }
}

describe.each([
  ['standalone', {}],
  ['printed, on the oldest Envoy', { shape: 'printed', which: 'oldest' }],
])('%s', (_, options) => {
  const stack = useStack(configure, options)

  test('a CONNECT needs a token, which it gets at the dialled host, and opens only what its policy allows', async () => {
    const { body: link } = await request(
      `https://docs.limen.localhost/.pomerium/api/v1/login?pomerium_redirect_uri=http://127.0.0.1:9`,
      { port: stack.port },
    )
    const { location } = await new Agent('ann@example.com').visit(link, { stopAt: '127.0.0.1:9/' })
    const { headers } = withToken(new URL(location).searchParams.get('pomerium_jwt'))
    const cookie = (await stack.signIn('ann@example.com', 'api')).cookieHeader(stack.url('api'))
    const outcome = async (...request) => greeting(await connectTo(stack, ...request))
    expect({
      plain: await outcome('docs.limen.localhost:5432', headers),
      bastion: await outcome('ECHO.internal:7', headers),
      besideAnApp: await outcome(new URL(stack.url('app')).host, headers),
      public: await outcome('public.internal:7'),
      noToken: await outcome('echo.internal:7'),
      badToken: await outcome('echo.internal:7', withToken('a.b.c').headers),
      cookie: await outcome('echo.internal:7', { cookie }),
      anothers: await outcome('bob.internal:7', headers),
      otherPort: await outcome('echo.internal:8', headers),
      upstream: await outcome(`127.0.0.1:${stack.upstream.port}`, headers),
      get: (await request('https://echo.internal:7/', { port: stack.port, headers })).status,
      app: (await stack.get('app', '/', { headers })).status,
    }).toEqual({
      ...{ plain: 'hello ', bastion: 'hello ', besideAnApp: 'hello ', public: 'hello ' },
      ...{
        noToken: 401,
        badToken: 401,
        cookie: 401,
        anothers: 403,
        otherPort: 404,
        upstream: 404,
        get: 404,
        app: 200,
      },
    })
  })

  test('a revocation ends the tunnels of its user, over HTTP/1.1 and HTTP/2, and no other', async () => {
    const tunnelOf = async (login) =>
      connectTo(stack, 'echo.internal:7', withToken((await stack.tokens(login, 'api')).jwt).headers)
    const { child, open } = await terminal(stack, 'cy@example.com').listen('echo.internal:7')
    const [other, ...ending] = [await tunnelOf('bob@example.com'), await tunnelOf('cy@example.com'), open()]
    for (const socket of [other, ...ending]) await greeting(socket)
    await stack.limen.run('sessions', 'revoke', '--user', 'cy@example.com')
    await expect.poll(() => ending.map(({ readable }) => readable)).toEqual([false, false])
    await expect.poll(() => upstreamSockets.slice(-2).map(({ readable }) => readable)).toEqual([false, false])
    other.write('still')
    expect(await greeting(other)).toBe('still')
    // The oldest Envoy resets a stream with no error code, which Node can't tell from its end.
    if (!options.which) await expect.poll(() => child.stderr).toContain('The tunnel was cut')
  })

  test('limen tcp signs in once for many connections, and keeps a half-close', async () => {
    const { listen, opened } = terminal(stack)
    const { open } = await listen('digest.internal:1')
    const inputs = Array.from({ length: 8 }, (_, index) => randomBytes(index * 1_000_000))
    expect([await Promise.all(inputs.map((bytes) => text(open().end(bytes)))), opened.size]).toEqual([
      inputs.map(sha256),
      1,
    ])
  })
})

describe('limen tcp', () => {
  let postgres
  let sshd
  const stack = useStack(async (parts) => {
    ;[postgres, sshd] = [parts.own(await startPostgres()), parts.own(await startSshd())]
    return configure(parts, [
      ['db.internal:5432', postgres.port],
      ['shell.internal:22', sshd.port],
    ])
  })
  const revoke = (login) => stack.limen.run('sessions', 'revoke', '--user', login)

  test('carries psql, until a revocation in the middle of a query', async () => {
    const { listen, run } = terminal(stack, 'dba@example.com')
    const { port } = await listen('db.internal:5432')
    const url = postgres.url.replace(`localhost:${postgres.port}`, `127.0.0.1:${port}`)
    const psql = run('psql', [
      url,
      '-Atc',
      'select 6 * 7',
      '-c',
      '\\warn waiting',
      '-c',
      'select pg_sleep(80)',
    ])
    await psql.until(() => psql.stderr.includes('waiting'))
    await revoke('dba@example.com')
    expect([await psql.exited, psql.stdout, psql.stderr]).toEqual([
      2,
      '42\n',
      expect.stringContaining('connection'),
    ])
  })

  test("is ssh's ProxyCommand, until a revocation in the middle of a command", async () => {
    const { run } = terminal(stack, 'ops@example.com')
    const proxy = `ProxyCommand=${process.execPath} ${LIMEN} tcp --listen - --pomerium-url ${stack.url('api')} %h:%p`
    const ssh = (command) => run('ssh', [...sshd.clientFlags, '-o', proxy, 'shell.internal', command])
    const whole = ssh('head -c 3000000 /dev/zero | tr "\\0" x; exit 7')
    expect([await whole.exited, whole.stdout.length]).toEqual([7, 3_000_000])
    const cut = ssh('while echo running; do sleep 0.2; done')
    await cut.until(() => cut.stdout.includes('running'))
    await revoke('ops@example.com')
    expect(await cut.exited).toBe(255)
  })

  test('on standard input and output gives the last answer, and says why it was refused', async () => {
    const { run } = terminal(stack)
    const script = (target) => [
      '-c',
      'printf abc | "$@"',
      'sh',
      process.execPath,
      LIMEN,
      'tcp',
      '--listen',
      '-',
      `tcp+${stack.url('api')}/${target}`,
    ]
    const results = []
    for (const target of ['digest.internal:1', 'bob.internal:7', 'none.internal:7']) {
      const child = run('sh', script(target))
      results.push([await child.exited, child.stdout || /refused with \d+/.exec(child.stderr)[0]])
    }
    expect(results).toEqual([
      [0, sha256('abc')],
      [1, 'refused with 403'],
      [1, 'refused with 404'],
    ])
  })

  test('ends quietly when its reader leaves, names a bad service account, and signs out by its address', async () => {
    const { run } = terminal(stack, 'flo@example.com')
    const address = `tcp+${stack.url('api')}/echo.internal:7`
    const limen = [process.execPath, LIMEN]
    const piped = run('sh', [
      '-c',
      'yes | { "$@"; echo "exit $?" >&2; } | head -c 5',
      'sh',
      ...limen,
      'tcp',
      '--listen',
      '-',
      address,
    ])
    await piped.exited
    expect(piped.stderr).toMatch(/\n\nexit 0\n$/)
    const robot = run(limen[0], [LIMEN, 'tcp', '--listen', '-', '--service-account', 'junk', address])
    const logout = run(limen[0], [LIMEN, 'logout', address])
    await Promise.all([robot.exited, logout.exited])
    expect([robot.stderr, logout.stderr]).toEqual([
      expect.stringContaining('wrong, revoked or expired'),
      expect.stringContaining('Signed out'),
    ])
  })

  test('refreshes an old token, steps up, and signs in again after a revocation', async () => {
    const { listen, home, opened } = terminal(stack, 'eve@example.com')
    const [{ open }, strict] = [await listen('echo.internal:7'), await listen('mfa.internal:7')]
    const loginsAfter = async (socket) => (await greeting(socket)) && opened.size
    const first = await loginsAfter(open())
    const folder = join(home, '.config/limen/credentials')
    const file = join(folder, readdirSync(folder)[0])
    const stored = JSON.parse(readFileSync(file, 'utf8'))
    writeFileSync(file, JSON.stringify({ ...stored, jwt: stored.jwt.replace(/\..*\./, '.e30.') }))
    const counts = [first, await loginsAfter(open()), await loginsAfter(strict.open())]
    await revoke('eve@example.com')
    expect([...counts, await loginsAfter(open())]).toEqual([1, 1, 2, 3])
  })

  test("takes pomerium-cli's flags, at any name that leads to Limen, and needs no login for a public tunnel", async () => {
    const { listen, opened } = terminal(stack)
    const token = (await stack.limen.run('service-accounts', 'create', 'robot')).stdout.trim()
    const elsewhere = ['--pomerium-url', `https://localhost:${stack.port}`]
    const untrusting = { NODE_EXTRA_CA_CERTS: '' }
    const robot = await listen(
      'robots.internal:7',
      ['--service-account', token, '--ca-cert', btoa(stack.authority.cert)],
      untrusting,
    )
    const open = await listen('public.internal:7', ['--disable-tls-verification'], untrusting)
    expect([await greeting(robot.open()), await greeting(open.open()), opened.size]).toEqual([
      'hello ',
      'hello ',
      0,
    ])
    expect(await greeting((await listen('docs.limen.localhost:5432', elsewhere)).open())).toBe('hello ')
    const wary = await listen('public.internal:7', [], untrusting)
    wary.open()
    await expect.poll(() => wary.child.stderr).toContain('Trust its authority')
  })

  test('goes through https_proxy, unless no_proxy names the host', async () => {
    const targets = []
    const server = http.createServer().on('connect', ({ url, headers }, socket) => {
      targets.push(url, Buffer.from(headers['proxy-authorization'].split(' ')[1], 'base64').toString())
      socket.write('HTTP/1.1 200 OK\r\n\r\n')
      pipeline(socket, connect(stack.port, '127.0.0.1'), socket, () => {})
    })
    const { port } = stack.own(await serveOnLoopback(server))
    for (const no_proxy of ['other.example', '.limen.localhost']) {
      const { open } = await terminal(stack).listen('public.internal:7', [], {
        https_proxy: `ann:p%E2%82%AC@127.0.0.1:${port}`,
        no_proxy,
      })
      expect([await greeting(open()), targets]).toEqual([
        'hello ',
        [new URL(stack.url('api')).host, 'ann:p€'],
      ])
    }
  })

  test('names a proxy that refuses it, but not its password', async () => {
    const server = http.createServer().on('connect', (_, socket) => socket.end('HTTP/1.1 407 No\r\n\r\n'))
    const proxy = `127.0.0.1:${stack.own(await serveOnLoopback(server)).port}`
    const commands = [
      ['login', stack.url('api')],
      ['tcp', `tcp+${stack.url('api')}/public.internal:7`, '--listen', '-'],
    ]
    for (const args of commands) {
      const variables = { https_proxy: `ann:hunter2@${proxy}`, no_proxy: '' }
      const child = terminal(stack).run(process.execPath, [LIMEN, ...args], variables)
      await expect
        .poll(() => child.stderr)
        .toMatch(new RegExp(`through the proxy ${proxy}: .*407.*https_proxy`, 's'))
      expect(child.stderr).not.toContain('hunter2')
    }
  })

  test('is on the routes page and in its API, and limen explain and doctor know tunnels', async () => {
    const browser = await stack.signIn()
    const command = `limen tcp tcp+${stack.url('api')}/echo.internal:7`
    const { routes } = (await browser.request(stack.url('app', '/.pomerium/api/v1/routes'))).json()
    expect(routes.slice(0, 2)).toMatchObject([
      {
        type: 'tcp',
        name: 'docs',
        from: 'tcp+https://docs.limen.localhost:5432',
        connect_command: 'limen tcp docs.limen.localhost:5432',
      },
      { type: 'tcp', name: 'echo', connect_command: command },
    ])
    const { body } = await browser.request(stack.url('app', '/.pomerium/routes'))
    expect([body.includes(command), body.includes('bob.internal')]).toEqual([true, false])
    const explained = await stack.limen.run(
      'explain',
      'tcp+https://bob.internal:7',
      '--json',
      '--claims',
      '{"email":"bob@example.com"}',
    )
    expect(JSON.parse(explained.stdout).decision).toBe('allow')
    expect((await stack.limen.run('doctor')).stdout).toContain(
      `tcp://127.0.0.1:${sshd.port} accepts a connection`,
    )
  })
})

describe.each([
  ['without TLS', {}, 'http'],
  ['with only HTTP/1.1', { codec_type: 'http1' }, 'https'],
  ['with only HTTP/1.1 and no TLS', { codec_type: 'http1' }, 'http'],
  ['with no authenticate host', { authenticate_service_url: null }, 'https'],
])('%s', (_, settings, scheme) => {
  const stack = useStack(async (parts) => ({ ...(await configure(parts)), ...settings }), { scheme })

  test('limen tcp gives back all that was sent before a half-close', async () => {
    const { open } = await terminal(stack).listen('echo.internal:7')
    const bytes = randomBytes(2_000_000)
    expect(sha256((await buffer(open().end(bytes))).subarray('hello '.length))).toBe(sha256(bytes))
  })
})
