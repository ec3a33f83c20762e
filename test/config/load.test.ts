import { generateKeyPairSync } from 'node:crypto'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { parse, stringify } from 'yaml'
import { keyNames } from '../../src/config/reader.ts'
import { Invalid } from '../../src/config/schema/invalid.ts'
import { GLOBAL, ROUTE } from '../../src/config/schema/sections.ts'
import { parseDuration } from '../../src/config/schema/types.ts'
import { makeCertificate } from '../support/certificates.ts'
import { IDP, load, PARTNER, problemsOf, SECRET } from '../support/config.ts'
import { runs } from '../support/runs.ts'

const encryptedKey = (type) =>
  generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({
    type,
    format: 'pem',
    cipher: 'aes-256-cbc',
    passphrase: 'locked',
  })

const CLEAN = `idp_provider: google
idp_client_id: 012345678901234567890
idp_client_secret: sécret
cookie_secret: ${SECRET}
cookie_expire: 90m
insecure_server: true
idp_scopes: [openid, email]
routes:
  - from: https://app.example
    to: http://localhost:3000
    allowed_idp_claims: {Team: [Blue]}
`
const ROUTES = parse(CLEAN).routes
const OPEN = {
  from: 'https://app.example',
  to: 'http://localhost',
  allow_public_unauthenticated_access: true,
}

/** A config as plain data, with its rules' labels standing for the compiled policy. */
const summary = ({ config }) =>
  JSON.parse(JSON.stringify(config, (key, value) => (key === 'files' ? undefined : value)))
const withRoute = (keys) => ({ ...IDP, routes: [{ ...OPEN, ...keys }] })
const described = (...args) =>
  problemsOf(...args).map(({ severity, key, cause, fix }) => `${severity} ${key}: ${cause}. ${fix}`)

describe('reading the file as people write it', () => {
  const utf16 = Buffer.from(`\uFEFF${CLEAN}`, 'utf16le')

  test.each([
    ['a byte-order mark and CRLF', `\uFEFF${CLEAN.replaceAll('\n', '\r\n')}`],
    ['UTF-16', utf16],
    ['big-endian UTF-16', Buffer.from(utf16).swap16()],
    ['UTF-16 without a mark', utf16.subarray(2)],
    [
      'JSON with tabs',
      JSON.stringify({ ...parse(CLEAN), idp_client_id: '012345678901234567890' }, null, '\t'),
    ],
    ['keys in upper case', CLEAN.replace(/^[ -]*[a-z_]+:/gm, (key) => key.toUpperCase())],
    [
      'weak types',
      CLEAN.replace('true', '"Yes"')
        .replace('[openid, email]', 'openid, email')
        .replace('90m', '1.5h')
        .replace('[Blue]', 'Blue')
        .replace('google', 'Google'),
    ],
    ['document markers', `---\n${CLEAN}---\n`],
    [
      'anchors and merge keys',
      `x-a: &a {to: "http://localhost:3000", from: "https://other.example"}\n${CLEAN.replace('to: http://localhost:3000', '<<: *a')}`,
    ],
    ['the older name of routes', CLEAN.replace('routes:', 'policy:')],
  ])('%s', (_, source) => {
    const loaded = load(source)
    expect(loaded.warnings).toEqual([])
    expect(summary(loaded)).toEqual(summary(load(CLEAN)))
  })

  test('the values are the right ones', () => {
    const { config } = load(CLEAN)
    expect(config).toMatchObject({
      cookie_expire: 5_400_000,
      defaultIdp: {
        clientId: '012345678901234567890',
        clientSecret: 'sécret',
        url: 'https://accounts.google.com',
      },
    })
    expect(config.routes[0].policy.allow.members[0].members[0].label).toBe('claim/Team: "Blue"')
  })

  test('the environment beats the file, an empty variable is unset, and a file beats a value', () => {
    const source = CLEAN.replace('90m', '1s').replace(/routes:.*/s, 'routes: []')
    const environment = {
      COOKIE_EXPIRE: '1h30m',
      IDP_PROVIDER: '',
      IDP_SCOPES: 'openid,email',
      COOKIE_SECRET: Buffer.alloc(32, 1).toString('base64'),
      COOKIE_SECRET_FILE: 'secret.txt',
      ROUTES: btoa(stringify(ROUTES)),
      SSH_AUTH_SOCK: '/run/agent',
    }
    const loaded = load(source, { environment, files: { 'secret.txt': `${SECRET}\r\n` } })
    expect([summary(loaded), loaded.warnings]).toEqual([summary(load(CLEAN)), []])
  })

  test("other programs' variables don't stop it, but a mistake in one of its own does", () => {
    const generic = {
      WORKERS: 'auto',
      POLICY: 'strict',
      ROUTES: 'all',
      ADDRESS: '/csi/csi.sock',
      LOG_LEVEL: 'notice',
      HEADERS: '1',
      CERTIFICATE: 'acme',
    }
    const ofServices = {
      METRICS_CERTIFICATES_PORT: 'tcp://10.0.0.1:80',
      METRICS_CLIENT_CA_SERVICE_HOST: '10.0.0.1',
      METRICS_CERTIFICATE_PORT_80_TCP_ADDR: '10.0.0.1',
    }
    const loaded = load(CLEAN, { environment: { ...generic, ...ofServices } })
    expect([summary(loaded), loaded.warnings.map(({ source }) => source.split(' ')[2])]).toEqual([
      summary(load(CLEAN)),
      Object.keys(generic),
    ])
    for (const mistake of [
      { WORKERS: '0' },
      { POLICY: '- from: [' },
      { ROUTES: btoa('x'.repeat(30)) },
      { ADDRESS: '127.0.0.1:84a3' },
    ]) {
      expect(() => load(CLEAN, { environment: mistake })).toThrow(Object.keys(mistake)[0])
    }
  })

  test('nested keys and mappings come from the environment too', async () => {
    const { cert } = await makeCertificate()
    const environment = {
      DOWNSTREAM_MTLS_CA: btoa(cert),
      HEADERS: 'X-A:1,X-B:https://b',
      RUNTIME_FLAGS: '{"routes_portal":false}',
    }
    const { config } = load({ downstream_mtls: { enforcement: 'policy' }, routes: [OPEN] }, { environment })
    expect(config).toMatchObject({
      mtls: { ca: cert, enforcement: 'policy' },
      set_response_headers: { 'x-a': '1', 'x-b': 'https://b' },
      flags: { routes_portal: false },
    })
  })

  test.each([
    ['0', 0],
    ['1.5s', 1500],
    ['1h30m10s', 5_410_000],
    ['2000us', 2],
    ['30000000000', 30_000],
  ])('the duration %s', (text, ms) => expect(parseDuration(text)).toBe(ms))
})

describe('problems', () => {
  test('all come in one run, each with its line or variable', () => {
    const source = `${CLEAN}    polcy: {}\n  - from: https://b.example/path\n    to: http://b\n    policy:\n      allow:\n        or:\n          - accept: false\nCookie_Nmae: x\n`
    expect(
      problemsOf(source, { environment: { WORKERS: '0' } }).map(({ source, line, severity, key }) => [
        source,
        line,
        severity,
        key,
      ]),
    ).toEqual([
      ['environment variable WORKERS', undefined, 'error', 'workers'],
      ['c.yaml', 12, 'error', 'routes[0].polcy'],
      ['c.yaml', 13, 'error', 'routes[1].from'],
      ['c.yaml', 18, 'error', 'routes[1].policy.allow.or[0].accept'],
      ['c.yaml', 19, 'warning', 'cookie_nmae'],
    ])
  })

  test.each([
    [{ ...withRoute(), autocert_must_staple: true }, /^warning autocert_must_staple.*OCSP/],
    [{ ...withRoute(), log_levle: 'info' }, /^warning .*Did you mean log_level\?/],
    [{ ...withRoute(), downstream_mlts: {} }, /^error .*Did you mean downstream_mtls\?/],
    [{ ...withRoute(), client_ca_file: 'ca.pem' }, /^error .*downstream_mtls/],
    [
      { ...withRoute(), idp_client_secret: '${CLIENT_SECRET}' },
      /^error idp_client_secret: .*variable CLIENT_SECRET, which is not set/,
    ],
    [
      { ...withRoute(), certificate_authority_file: 'gone.pem' },
      /^error certificate_authority_file: cannot read gone.pem: it does not exist/,
    ],
    [{ ...withRoute(), shared_secret: 'c2hvcnQ=' }, /^error .*5 bytes, not 32.*openssl rand/],
    [{ ...withRoute(), idp_provider_url: 'http://idp.example' }, /^warning .*plain HTTP/],
    [{ ...withRoute(), databroker_storage_type: 'memory', workers: 2 }, /^error workers/],
    [{ ...withRoute(), metrics_address: '127.0.0.1:443' }, /^error metrics_address: .*taken by address/],
    [{ ...withRoute(), idp_request_params: { state: 'x' } }, /^error .*is set by Limen/],
    [
      { routes: [{ ...OPEN, policy: { deny: { or: [{ email: 'a@example.com' }] } } }] },
      /^error routes\[0\]: needs an identity provider/,
    ],
    [withRoute({ to: 'http://${HOST}:80' }), /^error routes\[0\].to: .*variable HOST/],
    [withRoute({ allow_websocket_upgrade: true }), /^error .*Did you mean allow_websockets\?/],
    [{ ...withRoute(), set_response_headers: { a: '${A:-b}' } }, /^warning .*not filled in here/],
    [{ ...withRoute(), idp_scopes: ['email'] }, /^warning .*lacks openid/],
    ...['pkcs8', 'sec1'].map((type) => [
      { ...withRoute(), signing_key: encryptedKey(type) },
      /^error signing_key: .*damaged or encrypted/,
    ]),
    [
      { ...withRoute(), idp_provider_url: 'https://idp.example/.well-known/openid-configuration' },
      /^warning .*not the issuer/,
    ],
    [withRoute({ websockets: true }), /^error .*Did you mean allow_websockets\?/],
    [withRoute({ upstream_read_buffer_size: 1 }), /^error .*Remove it/],
    [
      { ...withRoute(), authenticate_service_url: 'https://auth.example/oauth2/callback' },
      /^warning .*has a path.*Write https:\/\/auth.example\. /,
    ],
    [
      { ...withRoute(), access_log_fields: ['path', 'pth'] },
      /^warning access_log_fields\[1\].*Did you mean path/,
    ],
    [{ ...withRoute(), access_log_fields: ['headers.%a%'] }, /^warning .*no such field/],
    ...[
      'Authorization',
      'cookie',
      'x-jwt-assertion',
      'sec-websocket-protocol',
      'x-forwarded-uri',
      'x-role',
    ].map((name) => [
      { ...withRoute({ set_request_headers: { 'X-Role': 'a' } }), access_log_fields: [`headers.${name}`] },
      /^warning .*may hold a secret/,
    ]),
    [withRoute({ to: 'localhost:3000' }), /^error .*is not a URL/],
    [withRoute({ to: ['http://a,1', 'http://b'] }), /^error .*weights on only some/],
    [withRoute({ to: undefined }), /^error .*no "to".*--no-envoy/],
    [withRoute({ timeout: 30 }), /^error .*nanoseconds.*30s/],
    [withRoute({ regex: '(?=a)' }), /^error .*RE2/],
    [withRoute({ prefix: 'admin' }), /^error .*Start it with "\/"/],
    [withRoute({ allowed_users: ['a'] }), /^error .*would restrict nothing/],
    [withRoute({ allowed_groups: ['a'] }), /^error .*groups: \{has/],
    [withRoute({ sub_policies: [{ rego: ['allow = true'] }] }), /^error .*Rego/],
    [withRoute({ prefix_rewrite: '/', regex_rewrite_pattern: 'a' }), /^error .*conflicts/],
    [
      withRoute({ redirect: { host_redirct: 'a' } }),
      /^error routes\[0\].redirect.host_redirct.*Did you mean host_redirect\?/,
    ],
    [withRoute({ set_request_headers: { 'x-a': 'one\ntwo' } }), /^error .*line break/],
    [withRoute({ set_request_headers: { 'x-a': 'Bearer ${TOKEN}' } }), /^warning .*becomes empty/],
    [withRoute({ depends_on: ['a', 'b', 'c', 'd', 'e', 'f'] }), /^error .*more than 5/],
    [{ routes: [OPEN, { ...OPEN, prefix: '/admin' }] }, /^warning routes\[1\]: is never reached/],
    ['routes:\n\t- from: a', /^error .*Indent with spaces/],
    ['a: 1\na: 2', /^error .*already set on line 1/],
    ['a: 1\n---\nb: 2', /^error .*second YAML document/],
    ['cookie_name:\u00A0a', /^error .*no-break space/],
    ['idp_client_id: “abc”', /^error .*typographic quotes/],
    [Buffer.from('idp_client_id: caf\xe9', 'latin1'), /^error .*Save the file as UTF-8/],
    ['', /^error .*is empty/],
  ])('%j', (source, pattern) => expect(described(source)).toEqual([expect.stringMatching(pattern)]))

  test('a provider is not needed for public routes and machines, nor "to" for a sidecar, nor a warning for loopback', () => {
    expect(
      described({
        routes: [
          { ...OPEN, prefix: '/a' },
          { from: OPEN.from, to: OPEN.to, policy: { allow: { or: [{ service_account: 'ci' }] } } },
        ],
      }),
    ).toEqual([])
    expect(
      described(
        { ...withRoute({ to: undefined }), idp_provider_url: 'http://127.0.0.1:9' },
        { purpose: 'sidecar' },
      ),
    ).toEqual([])
  })

  test("a key that is not its certificate's is named", async () => {
    const [first, second] = [await makeCertificate(), await makeCertificate()]
    expect(described({ routes: [OPEN], certificate: first.cert, certificate_key: second.key })).toEqual([
      expect.stringContaining('not the key of its certificate'),
    ])
  })

  test('no message quotes a secret', () => {
    const secret = 'hunter2hunter2hunter2hunter2='
    const sources = [
      `idp_client_secret: "${secret}\nroutes: []`,
      `idp_client_secret: *${secret}`,
      `idp_client_secret: !${secret}`,
      {
        shared_secret: secret,
        signing_key: secret,
        cookie_secret_file: secret,
        databroker_storage_type: 'redis',
        databroker_storage_connection_string: secret,
      },
      withRoute({ to: `http://user:${secret}@a` }),
    ]
    for (const source of sources) expect(described(source).join()).toMatch(/^(?!.*hunter2).*error/)
  })
})

describe('limits', () => {
  const bomb = Array.from(
    { length: 12 },
    (_, level) => `x-${level}: &a${level} [${Array(9).fill(level ? `*a${level - 1}` : '0')}]`,
  ).join('\n')
  const chain = Array.from(
    { length: 200 },
    (_, level) => `x-${level}: &a${level} [${level ? `*a${level - 1}` : '0'}]`,
  ).join('\n')

  test.each([
    ['aliases that multiply', bomb, 'aliases expand past the limit'],
    ['aliases that nest', chain, 'aliases expand past the limit'],
    [
      'a long text with many aliases',
      `a: &a ${'x'.repeat(1e6)}\nb: [${'*a,'.repeat(300)}]`,
      'aliases expand',
    ],
    ['an alias within itself', 'a: &a [*a]', 'has no anchor'],
    ['deep brackets', `a: ${'['.repeat(1_000_000)}`, 'nested deeper than the limit'],
  ])('%s are refused', (_, source, words) =>
    expect(described(source)).toEqual([expect.stringContaining(words)]),
  )

  test('ten thousand routes that share an anchor load', () => {
    const routes = Array.from(
      { length: runs(10_000) },
      (_, index) => `  - {<<: *base, from: "https://app${index}.example"}`,
    )
    expect(
      load(`x-base: &base ${JSON.stringify(OPEN)}\nroutes:\n${routes.join('\n')}`).config.routes,
    ).toHaveLength(routes.length)
  })
})

describe('no input throws anything but its own error', () => {
  test('durations', () =>
    fc.assert(
      fc.property(fc.oneof(fc.string(), fc.stringMatching(/^[\d.nsumh+-]{0,12}$/)), (text) => {
        try {
          expect(parseDuration(text)).toSatisfy((ms) => Number.isSafeInteger(ms) && ms >= 0)
        } catch (error) {
          expect(error).toBeInstanceOf(Invalid)
        }
      }),
    ))

  test('any value under any key', () => {
    const value = fc.oneof(
      fc.jsonValue({ maxDepth: 3 }),
      fc.webUrl(),
      fc.constantFrom(
        '__proto__',
        'https://*',
        'unix://',
        '[]',
        '{"__proto__":1}',
        '\ud800',
        ':80',
        { allow: { or: [{ device: null }] } },
        [{}],
        [null],
      ),
    )
    const keys = (section) =>
      fc.dictionary(fc.constantFrom(...keyNames(section.fields), 'constructor', '__proto__'), value, {
        maxKeys: 6,
      })
    fc.assert(
      fc.property(keys(GLOBAL), keys(ROUTE), (settings, route) => {
        expect(problemsOf(JSON.stringify({ routes: [{ ...OPEN, ...route }], ...settings }))).toBeInstanceOf(
          Array,
        )
      }),
      { numRuns: runs(2000) },
    )
  })

  test('a damaged file', () =>
    fc.assert(
      fc.property(
        fc.nat(CLEAN.length),
        fc.nat(20),
        fc.stringMatching(/^[\n :?&*!|>'"%@`#,{}[\]<a-]{0,6}$/),
        (at, removed, added) => {
          expect(problemsOf(CLEAN.slice(0, at) + added + CLEAN.slice(at + removed))).toBeInstanceOf(Array)
        },
      ),
      { numRuns: runs(2000) },
    ))
})

test("a route's id survives a change of policy, but not of its upstream or of the routes ahead", () => {
  const idOf = (routes) => load({ routes }).config.routes.at(-1).id
  expect(idOf([{ ...OPEN, policy: { deny: { or: [{ http_method: 'PUT' }] } } }])).toBe(idOf([OPEN]))
  expect(
    new Set([
      idOf([OPEN]),
      idOf([{ ...OPEN, to: 'http://other' }]),
      idOf([{ ...OPEN, prefix: '/admin' }, OPEN]),
    ]).size,
  ).toBe(3)
})

test('routes that repeat a bad value or policy each have it reported', () => {
  const bad = { timeout: 'soon', policy: { allow: { or: [{ nobody: 1 }] } }, to: 'http://app' }
  const problems = problemsOf({
    routes: ['a', 'b'].map((host) => ({ from: `https://${host}.example`, ...bad })),
  })
  expect(problems.map(({ key }) => key.split('.', 2).join('.')).sort()).toEqual([
    'routes[0].policy',
    'routes[0].timeout',
    'routes[1].policy',
    'routes[1].timeout',
  ])
})

test('scopes are split at any white space', () => {
  expect(JSON.stringify(problemsOf({ ...IDP, idp_scopes: ['openid\temail'] }))).not.toContain('lacks openid')
})

test('a warning names the _file form of a key if that was written', () => {
  const route = {
    from: 'https://app.example',
    to: 'https://inner',
    allowed_users: ['ann'],
    login_providers: ['default', 'partner'],
    kubernetes_service_account_token_file: 'token',
  }
  const settings = { ...IDP, login_providers: { partner: PARTNER }, routes: [route] }
  expect(problemsOf(settings, { files: { token: 't' } })).toMatchObject([
    { key: 'routes[0].kubernetes_service_account_token_file' },
  ])
})

test.each([false, true])('a flag in two spellings is off if either says so (first: %s)', (first) => {
  const { config, warnings } = load({ runtime_flags: { mcp: first, MCP: !first } })
  expect([config.flags.mcp, warnings.map(({ cause }) => cause)]).toEqual([
    false,
    expect.arrayContaining(['is set twice, and off wins']),
  ])
})
