import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { LIMEN } from '../../scripts/lib/paths.js'
import { runToEnd, scratchFolder } from '../../scripts/lib/processes.js'

const cwd = scratchFolder()
const limen = (...args) => runToEnd(process.execPath, [LIMEN, ...args], { cwd, env: { HOME: cwd } })
const write = (name, text) => writeFileSync(join(cwd, name), text)

// No provider, upstream or certificate file: none is needed to decide.
write(
  'policy.yaml',
  `certificate_file: /nowhere/cert.pem
certificate_key_file: /nowhere/key.pem
routes:
  - name: vault
    from: https://app.example
    prefix: /vault
    policy: {allow: {and: [{groups: admins}, {device: {approved: true}}]}}
  - from: https://app.example
    cors_allow_preflight: true
    policy:
      - allow: {or: [{domain: example.com}, {source_ip: 10.0.0.0/8}]}
      - deny: {or: [{http_path: {starts_with: /admin}}]}
`,
)
const ANN = ['--claims', '{"email":"ann@example.com","groups":["admins"]}']

test.each([
  [['/'], 'login', ['user-unauthenticated']],
  [['/', ...ANN], 'allow', ['domain-ok']],
  [['/', '--ip', '10.0.0.1'], 'allow', ['source-ip-ok']],
  [
    [
      '/',
      '--method',
      'options',
      '--header',
      'Origin: https://a.example',
      '--header',
      'Access-Control-Request-Method: PUT',
    ],
    'allow',
    ['cors-request'],
  ],
  [['/;/admin', ...ANN], 'deny', ['http-path-ok']],
  [['/vault', ...ANN], 'device', ['device-unauthenticated', 'device-type:any'], 'vault'],
  [['/vault', ...ANN, '--device', '{"approved":true}'], 'allow', ['groups-ok', 'device-ok'], 'vault'],
  [['.other/'], 'deny', ['route-not-found'], null],
])('explain %j: %s', async ([path, ...flags], decision, reasons, route = 'https://app.example') => {
  const { status, stdout } = await limen(
    'explain',
    `https://app.example${path}`,
    '-c',
    'policy.yaml',
    '--json',
    ...flags,
  )
  expect([status, JSON.parse(stdout)]).toEqual([0, { decision, route, reasons }])
})

test('explain draws the rules and marks the one that decided, without colour in a pipe', async () => {
  expect(
    (await limen('explain', 'https://app.example/admin', '-c', 'policy.yaml', ...ANN)).stdout,
  ).toBe(`Route     https://app.example
Path      /admin
Decision  deny (403)
Reasons   http-path-ok

✓ allow
├─ ✓ or
│  ├─ ✓ domain: "example.com"  domain-ok
│  └─ ✗ source_ip: "10.0.0.0/8"  source-ip-unauthorized
└─ ✗ or
   └─ ✗ cors_preflight: true  non-cors-request

✓ deny
└─ ✓ or
   └─ ✓ http_path: {"starts_with":"/admin"}  http-path-ok  ← decided
`)
})

test('explain says where a stranger gets no login', async () => {
  write(
    'machines.yaml',
    'routes: [{from: https://app.example, policy: {allow: {or: [{service_account: ci}]}}}]',
  )
  const decisionBy = async (file) =>
    /^Decision +(.*)/m.exec((await limen('explain', 'https://app.example/', '-c', file)).stdout)[1]
  expect([await decisionBy('machines.yaml'), await decisionBy('policy.yaml')]).toEqual([
    'login (401, for machines only)',
    'login',
  ])
})

test('test passes and fails by its cases, and refuses a file that checks nothing', async () => {
  const run = (text) => {
    write('cases.yaml', text)
    return limen('test', 'cases.yaml', '-c', 'policy.yaml')
  }
  const good = '- {url: "https://app.example/", expect: login}\n'
  expect(await run(good)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/ GET app\.example\/\n+1 passed, 0 failed\n$/),
  })
  const failing = await run(
    `${good}- {url: "https://app.example/", claims: {email: a@example.org}, expect: allow}\n- {url: "https://app.example/", expect: login, route: vault}`,
  )
  expect(failing).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/cases.yaml:2: expected allow[\s\S]*1 passed, 2 failed/),
  })
  for (const empty of ['[]', '- {url: "https://app.example/"}', good.replace('}', ', claim: {}}')])
    expect((await run(empty)).status).toBe(1)
})

test("another program's POLICY variable does not stand in for a missing config file", async () => {
  const options = { cwd: scratchFolder(), env: { POLICY: 'strict' } }
  const { status, stdout } = await runToEnd(process.execPath, [LIMEN, 'check'], options)
  expect([status, stdout]).toEqual([1, expect.stringContaining('config.yaml is not valid')])
})

test('init writes a private, valid config with fresh secrets, and replaces none', async () => {
  await Promise.all([limen('init'), limen('init', '-c', 'second.yaml')])
  const secrets = ['config.yaml', 'second.yaml'].flatMap((name) =>
    readFileSync(join(cwd, name), 'utf8').match(/(?<=^(shared|cookie)_secret: ).*/gm),
  )
  expect([new Set(secrets).size, statSync(join(cwd, 'config.yaml')).mode & 0o777]).toEqual([4, 0o600])
  const checked = await limen('check', '--json')
  expect([checked.status, JSON.parse(checked.stdout).problems]).toMatchObject([
    0,
    ['idp_client_id', 'idp_client_secret'].map((key) => ({
      key,
      cause: expect.stringContaining('placeholder'),
    })),
  ])
  const file = join(cwd, 'config.yaml')
  writeFileSync(file, readFileSync(file, 'utf8').replaceAll('REPLACE_ME', 'filled-in'))
  expect(await limen('check')).toEqual({ status: 0, stdout: 'config.yaml is valid: 1 route.\n', stderr: '' })
  expect(await limen('init')).toMatchObject({ status: 1, stderr: expect.stringContaining('--force') })
})

test('check lists the problems, as text or JSON, and never a stack trace', async () => {
  const { status, stdout } = await limen('check', '-c', 'policy.yaml', '--json')
  expect([status, JSON.parse(stdout).problems[0]]).toMatchObject([
    1,
    { line: 1, key: 'certificate_file', cause: expect.any(String), fix: expect.any(String) },
  ])
  for (const [file, words] of [
    ['gone.yaml', 'does not exist'],
    ['.', 'is a folder'],
    ['/dev/zero', 'limit of 8 MiB'],
  ]) {
    expect(await limen('check', '-c', file)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(new RegExp(`^.*${words}\n  fix: .*\n$`)),
    })
  }
})

test.each([
  ['a list of millions', `routes: [${'0,'.repeat(4_000_000)}]`, 'YAML tokens'],
  [
    'countless keys',
    Array.from({ length: 100_000 }, (_, index) => `k${index}: 0`).join('\n'),
    'limit of 1000 keys',
  ],
  [
    'countless problems',
    `routes: [{from: "https://a", policy: [${'0,'.repeat(200_000)}]}]`,
    'too many problems',
  ],
])('a config with %s is refused within a small heap', async (_, text, words) => {
  write('huge.yaml', text)
  const { status, stderr } = await runToEnd(
    process.execPath,
    ['--max-old-space-size=384', LIMEN, 'check', '-c', 'huge.yaml'],
    { cwd },
  )
  expect([status, stderr.includes(words)]).toEqual([1, true])
})

test.each([
  [[]],
  [['nonsense']],
  [['check', '--nonsense']],
  [['explain']],
  [['explain', 'app.example']],
  [['explain', 'https://app.example', '--claims', '{']],
  [['istio']],
  [['serve', '--route', 'a']],
  [['token', 'ftp://a']],
  [['service-accounts', 'create', 'ci', '--expires', '30d']],
])('%j is wrong usage', async (args) => expect(await limen(...args)).toMatchObject({ status: 2, stdout: '' }))

test('help and the version succeed', async () => {
  expect(await limen('--help')).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('service-accounts'),
  })
  expect((await limen('--version')).stdout).toMatch(/^\d+\.\d+\.\d+\n$/)
})
