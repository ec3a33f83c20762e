import { generateKeyPairSync } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { answer } from '../../src/cli/question.ts'
import { RouteTable } from '../../src/routing/table.ts'
import { makeCertificate } from '../support/certificates.ts'
import { IDP, load, PARTNER, problemsOf } from '../support/config.ts'

const APP = { from: 'https://app.example', to: 'http://app' }
const ANYONE = { ...APP, allow_any_authenticated_user: true }
const CI = { issuer: 'https://ci.example', audiences: ['limen'] }
const [and, or, not] = ['and', 'or', 'not'].map((operator) => (...members) => ({ [operator]: members }))
const pem = (...type) => generateKeyPairSync(...type).privateKey.export({ type: 'pkcs8', format: 'pem' })
const KEY = pem('ec', { namedCurve: 'P-256' })
const linesOf = (config) =>
  problemsOf(config).map(({ severity, key, cause }) => `${severity} ${key}: ${cause}`)

describe('one problem is reported, with its key', () => {
  const partner = (keys) => ({ login_providers: { partner: { ...PARTNER, ...keys } } })
  const ci = (keys) => ({ identity_providers: { ci: { ...CI, ...keys } } })
  const route = (keys, settings = partner()) => ({ ...settings, routes: [{ ...ANYONE, ...keys }] })
  const machines = (keys) => ({
    ...ci(),
    routes: [{ ...APP, bearer_token_format: 'jwt', login_providers: [], ...keys }],
  })
  const withKey = (idp_client_assertion_key) => ({ idp_client_secret: null, idp_client_assertion_key })

  test.each([
    ['error acr_values: is not supported: it is a key of a route', { acr_values: ['mfa'] }],
    ['error email_domains: is not supported', { email_domains: ['example.com'] }],
    ['error login_provider: unknown key', { login_provider: {} }],
    [
      'error idp_provider: cannot be',
      {
        ...route({}),
        idp_provider: 'odic',
        idp_provider_url: null,
        idp_client_id: null,
        idp_client_secret: null,
      },
    ],
    [
      'warning routes[0].allowed_idp_claims: never matches, since *',
      machines({ allowed_idp_claims: { sub: 'repo:acme/*' } }),
    ],
    [
      'warning routes[0].allowed_idp_claims: does not match the same value as text',
      machines({ allowed_idp_claims: { repository_id: 1 } }),
    ],
    [
      'warning routes[0].allowed_users: never matches, since "job" is no id',
      machines({ allowed_users: ['job'] }),
    ],
    [
      'warning routes[0].allow_any_authenticated_user: never matches',
      machines({ allow_any_authenticated_user: true }),
    ],
    [
      'warning routes[0].allowed_users: never matches',
      { ...partner(), routes: [{ ...APP, allowed_users: ['partner/1'] }] },
    ],
    [
      'warning routes[0].allowed_domains: never matches, since example.com',
      {
        ...partner({ email_domains: 'a.example' }),
        routes: [{ ...APP, login_providers: 'partner', allowed_domains: 'example.com' }],
      },
    ],
    ['error login_providers.Partner: is not a usable name', { login_providers: { Partner: PARTNER } }],
    ['error login_providers.a/b: is not a usable name', { login_providers: { 'a/b': PARTNER } }],
    ['error login_providers.a: must be a mapping', { login_providers: { a: 'oidc' } }],
    [
      'error login_providers: has more than',
      { login_providers: Object.fromEntries(Array.from({ length: 65 }, (_, n) => [`p${n}`, PARTNER])) },
    ],
    ['error login_providers.partner: has no idp_client_id', partner({ idp_client_id: null })],
    ['error login_providers.partner.email_domain: unknown key', partner({ email_domain: 'a.example' })],
    [
      'error login_providers.partner.email_domains[0]: is not a domain',
      partner({ email_domains: ['*.a.example'] }),
    ],
    [
      'error login_providers.partner.idp_request_params.state: is set by Limen',
      partner({ idp_request_params: { state: 'x' } }),
    ],
    ['warning login_providers.partner.idp_client_id: has no secret', partner({ idp_client_secret: null })],
    ['error login_providers.default.idp_provider: conflicts', { login_providers: { default: PARTNER } }],
    ['error routes[0].login_providers[0]: names no entry', route({ login_providers: ['partnr'] })],
    ['error routes[0].login_providers: is empty', route({ login_providers: [] })],
    [
      'error routes[0].idp_client_id: needs a route with exactly one',
      route({ login_providers: ['default', 'partner'], idp_client_id: 'x' }),
    ],
    [
      'error routes[0]: needs an identity provider',
      { ...route({}), idp_provider: null, idp_provider_url: null, idp_client_id: null },
    ],
    [
      'warning routes[0].policy.deny.or[0].provider: never matches',
      route({ policy: { deny: or({ provider: 'partnr' }) } }),
    ],
    ['error routes[0].acr_values: has 0 values', route({ acr_values: [] })],
    ['error routes[0].acr_values[0]: is not an acr value', route({ acr_values: ['a"b'] })],
    ['error routes[0].max_auth_age: is out of range', route({ max_auth_age: '0s' })],
    [
      'error routes[0].max_auth_age: would restrict nothing',
      route({
        max_auth_age: '1m',
        allow_any_authenticated_user: null,
        allow_public_unauthenticated_access: true,
      }),
    ],
    [
      'warning routes[0].acr_values: refuses every user of GitHub',
      route({ acr_values: 'mfa' }, { idp_provider: 'github' }),
    ],
    ['error idp_client_assertion_key: conflicts with idp_client_secret', { idp_client_assertion_key: KEY }],
    [
      'error idp_client_assertion_key: is not supported by github',
      { ...withKey(KEY), idp_provider: 'github' },
    ],
    [
      'error idp_client_assertion_key: is not an RSA key of 2048',
      withKey(pem('rsa', { modulusLength: 1024 })),
    ],
    ['error idp_client_assertion_key: is JSON, but not a private key', withKey('{"kty": "EC"}')],
    ['error identity_providers.ci: has no issuer', ci({ issuer: null })],
    ['error identity_providers.ci: has no audiences', ci({ audiences: [] })],
    ['error identity_providers.ci: has no supported_algs', ci({ supported_algs: [] })],
    ['error identity_providers.ci.issuer: is not an https URL', ci({ issuer: 'http://ci.example' })],
    ['error identity_providers.ci.jwks_url: is not an https URL', ci({ jwks_url: 'http://ci.example/keys' })],
    ['error identity_providers.ci.supported_algs[0]: cannot be "HS256"', ci({ supported_algs: ['HS256'] })],
    [
      'error identity_providers.ci.jwks_url: conflicts',
      ci({ issuer: 'kubernetes:///', jwks_url: 'https://a.example' }),
    ],
    ['error identity_providers.b.issuer: is also that of a', { identity_providers: { a: CI, b: CI } }],
    [
      "error identity_providers.partner: has a login provider's name",
      { ...partner(), identity_providers: { partner: CI } },
    ],
    [
      'error bearer_token_format: is jwt, but no issuer',
      { bearer_token_format: 'jwt', routes: [ANYONE, { ...ANYONE, from: 'https://b.example' }] },
    ],
    ['error routes[0].identity_providers: has no effect', route({ identity_providers: ['ci'] }, ci())],
    [
      'error routes[0].identity_providers[0]: names no entry',
      route({ bearer_token_format: 'jwt', identity_providers: ['cd'] }, ci()),
    ],
    [
      'warning routes[0].kubernetes_service_account_token: has the cluster believe',
      route({ login_providers: ['default', 'partner'], kubernetes_service_account_token: 't' }),
    ],
  ])('%s', (line, settings) => {
    expect(linesOf({ ...IDP, routes: [ANYONE], ...settings })).toEqual([expect.stringContaining(line)])
  })

  test("a certificate that is not the key's", async () => {
    const { cert } = await makeCertificate()
    expect(linesOf({ ...IDP, routes: [ANYONE], ...withKey(KEY + cert) })).toEqual([
      expect.stringContaining('not for its key'),
    ])
  })
})

test('an entry named default may be the whole top-level provider, with the same client and ids', () => {
  const idOf = (settings) =>
    load({ ...settings, routes: [ANYONE] }).config.routes[0].clients.map(({ id }) => id)
  expect(idOf({ login_providers: { partner: PARTNER, default: IDP } })).toEqual(idOf(IDP))
})

test("a route's own secret takes the place of the provider's key", () => {
  const routes = [
    { ...ANYONE, prefix: '/a', idp_client_id: 'a', idp_client_secret: 's' },
    { ...ANYONE, idp_client_id: 'b' },
  ]
  const { config } = load({ ...IDP, idp_client_secret: null, idp_client_assertion_key: KEY, routes })
  expect(config.routes.map(({ clients }) => clients[0].assertionKey?.alg)).toEqual([undefined, 'ES256'])
  const federated = load({
    ...IDP,
    idp_client_secret: null,
    idp_client_assertion_file: '/token',
    routes,
  }).config
  expect(federated.routes.map(({ clients }) => clients[0].assertionFile)).toEqual([undefined, '/token'])
})

test("another program's EMAIL_DOMAINS is none of Limen's business", () => {
  expect(problemsOf({ ...IDP, routes: [ANYONE] }, { environment: { EMAIL_DOMAINS: 'example.com' } })).toEqual(
    [],
  )
})

describe('a rule that several providers could satisfy', () => {
  const warns = (route, email_domains) => {
    const settings = { ...IDP, login_providers: { partner: { ...PARTNER, email_domains } } }
    const lines = linesOf({
      ...settings,
      routes: [{ ...APP, login_providers: ['default', 'partner'], ...route }],
    })
    return lines.filter(
      (line) => line.startsWith('warning') && line.includes('any of the providers default, partner'),
    ).length
  }
  const ANY = or({ authenticated_user: true })

  test.each([
    { allowed_domains: ['example.com'] },
    { allowed_users: ['ann@example.com'] },
    { allowed_idp_claims: { role: ['a', 'b'] } },
    { policy: { allow: or({ groups: 'admins' }) } },
    { policy: { allow: or({ provider: 'default' }, { 'claim/role': 'admin' }) } },
    { policy: { allow: and({ provider: { in: ['default', 'partner'] } }, { email: 'a@example.com' }) } },
    { policy: { allow: not({ groups: { exclude: 'admins' } }) } },
    { policy: { allow: ANY, deny: not({ groups: 'admins' }) } },
    {
      policy: [
        { allow: ANY, deny: not({ groups: 'a' }) },
        { deny: and({ provider: 'partner' }, { http_method: 'PUT' }) },
      ],
    },
    { policy: { allow: ANY, deny: and({ http_path: '/admin' }, { groups: { exclude: 'admins' } }) } },
  ])('is warned of: %j', (route) => expect(warns(route)).toBe(1))

  test.each([
    { allow_any_authenticated_user: true },
    { allowed_users: ['partner/1'] },
    {
      policy: [
        { allow: ANY, deny: and({ http_path: '/a' }, { groups: { exclude: 'a' } }) },
        { deny: and({ provider: 'partner' }, { http_path: '/a' }) },
      ],
    },
    { login_providers: ['partner'], allowed_domains: ['example.com'] },
    { policy: { allow: and({ provider: 'partner' }, { groups: 'admins' }) } },
    { policy: { allow: and({ user: '1' }, { groups: 'admins' }) } },
    { policy: { allow: ANY, deny: or({ groups: 'banned' }, { email: 'a@example.com' }) } },
  ])('is not: %j', (route) => expect(warns(route)).toBe(0))

  test('by email_domains, only where those leave it open', () => {
    const count = (criterion) => warns({ policy: { allow: or(criterion) } }, ['partner.example'])
    const criteria = [
      { domain: 'example.com' },
      { email: { ends_with: '@partner.example' } },
      { email: { starts_with: 'a' } },
      { groups: 'a' },
    ]
    expect(criteria.map(count)).toEqual([0, 0, 1, 1])
  })

  test('holds for two issuers too', () => {
    const identity_providers = { a: CI, b: { ...CI, issuer: 'https://b.example' } }
    const routes = [{ ...APP, bearer_token_format: 'jwt', allowed_idp_claims: { sub: 'job' } }]
    expect(linesOf({ identity_providers, routes })).toEqual([
      expect.stringContaining('any of the providers a, b'),
    ])
    expect(linesOf({ ...IDP, identity_providers: { a: CI }, routes })).toEqual([
      expect.stringContaining('any of the providers default, a'),
    ])
  })
})

describe('a rule for a public issuer', () => {
  const GITHUB = 'https://token.actions.githubusercontent.com'
  const errorsOf = (policy, issuer = GITHUB) => {
    const identity_providers = { gh: { issuer, audiences: ['limen'] } }
    const lines = linesOf({
      ...IDP,
      identity_providers,
      routes: [{ ...APP, bearer_token_format: 'jwt', policy }],
    })
    return lines.filter((line) => line.startsWith('error'))
  }
  const [FROM_GITHUB, OURS] = [{ provider: 'gh' }, { 'claim/repository': 'acme/shop' }]

  test.each([
    { allow: or(FROM_GITHUB) },
    { allow: or(OURS, FROM_GITHUB) },
    { allow: or({ provider: { not: 'default' } }) },
    { allow: not({ provider: 'default' }) },
    { allow: not({ 'claim/repository': 'evil/shop' }) },
    { allow: { nor: [OURS, { http_method: 'GET' }] } },
    { allow: and(FROM_GITHUB, { 'claim/ref': 'refs/heads/main' }, { 'claim/environment': 'prod' }) },
    { allow: and(FROM_GITHUB, { http_method: 'POST' }, { source_ip: '192.0.2.0/24' }) },
    { allow: or({ 'claim/aud': 'limen' }) },
    { allow: or({ 'claim/iss': GITHUB }) },
    { allow: or({ 'claim/job_workflow_ref': 'acme/shop/.github/workflows/a.yml@refs/heads/main' }) },
    { allow: or({ 'claim/repository': { exclude: 'evil/shop' } }) },
    { allow: or({ user: { starts_with: 'gh/' } }) },
    { allow: or({ user: { starts_with: 'gh/repo:' } }) },
    { allow: or({ user: { starts_with: 'gh/repo:acme' } }) },
    { allow: or({ user: { ends_with: ':ref:refs/heads/main' } }) },
    { allow: or({ user: { contains: 'acme/shop' } }) },
    { allow: or(FROM_GITHUB), deny: or({ 'claim/repository': 'evil/shop' }) },
    {
      allow: or(FROM_GITHUB),
      deny: and({ http_method: 'POST' }, { 'claim/repository': { exclude: 'acme/shop' } }),
    },
    { allow: or({ accept: true }), deny: not(FROM_GITHUB) },
    { allow: or({ accept: true }), deny: or({ email: 'bad@example.com' }) },
    { allow: or({ http_path: '/health' }, OURS), deny: or({ 'claim/ref': 'refs/heads/old' }) },
    { allow: or({ user: { starts_with: 'gh/repository_visibility:private:' } }) },
    { allow: or({ 'claim/sub': 'environment:production' }) },
  ])('is refused: %j', (policy) => {
    expect(errorsOf(policy)).toEqual([expect.stringContaining('admits anyone with an account')])
  })

  test.each([
    { allow: or(OURS) },
    { allow: and(FROM_GITHUB, { 'claim/repository_owner_id': '1' }, { 'claim/ref': 'refs/heads/main' }) },
    { allow: or({ 'claim/sub': 'repo:acme/shop:ref:refs/heads/main' }) },
    { allow: or({ user: 'gh/repo:acme/shop:ref:refs/heads/main' }) },
    { allow: or({ user: { starts_with: 'gh/repo:acme/' } }) },
    { allow: or({ user: { starts_with: 'partner/' } }) },
    { allow: or(FROM_GITHUB), deny: not(OURS) },
    {
      allow: or(
        { authenticated_user: true },
        { groups: 'a' },
        { 'claim/department': 'it' },
        { provider: 'default' },
      ),
    },
    { allow: and({ provider: 'default' }, { 'claim/environment': 'prod' }) },
    { allow: or({ http_path: '/health' }, OURS) },
    { allow: or({ accept: true }), deny: and({ http_path: '/admin' }, { groups: { exclude: 'admins' } }) },
    { allow: and(FROM_GITHUB, { client_certificate: { fingerprint: 'ab'.repeat(32) } }) },
    { allow: or({ 'claim/sub': 'repository_owner_id:1' }) },
  ])('passes: %j', (policy) => expect(errorsOf(policy)).toEqual([]))

  test.each([
    [`${GITHUB}/`, 1],
    ['https://GitLab.com', 1],
    ['https://accounts.google.com', 1],
    [`${GITHUB}/acme-enterprise`, 0],
    ['kubernetes:///', 0],
  ])('by provider alone, at %s, gives %i errors', (issuer, count) => {
    expect(errorsOf({ allow: or(FROM_GITHUB) }, issuer)).toHaveLength(count)
  })
})

describe('limen explain and limen test', () => {
  const { config } = load(
    {
      login_providers: {
        default: { email_domains: ['example.com'] },
        partner: { ...PARTNER, email_domains: [] },
      },
      identity_providers: { ci: CI, cd: { ...CI, issuer: 'https://cd.example' } },
      routes: [
        { ...ANYONE, prefix: '/admin', max_auth_age: '10m', acr_values: 'mfa' },
        { ...ANYONE, prefix: '/partner', login_providers: ['partner'] },
        {
          ...APP,
          prefix: '/jobs',
          bearer_token_format: 'jwt',
          identity_providers: ['ci'],
          allowed_users: ['ci/1'],
        },
        { ...APP, login_providers: ['partner', 'default'], allowed_domains: ['example.com', 'example.org'] },
      ],
    },
    { purpose: 'offline' },
  )
  const ask = (path, more) => {
    const question = {
      url: { host: 'app.example', path },
      method: 'GET',
      ip: '::1',
      time: 1e6,
      claims: { sub: '1' },
      ...more,
    }
    const { decision, reasons } = answer(question, config, new RouteTable(config))
    return `${decision} ${reasons}`
  }

  test.each([
    ['/admin', {}, 'login auth-time-unknown,acr-insufficient'],
    ['/admin', { claims: { acr: 'mfa', auth_time: 399 } }, 'login auth-too-old'],
    ['/admin', { claims: { acr: 'mfa', auth_time: 400 } }, 'allow user-ok'],
    ['/admin', { claims: { acr: 'mfa' }, auth_age: 0 }, 'allow user-ok'],
    ['/partner', {}, 'allow user-ok'],
    ['/partner', { provider: 'default' }, 'login user-unauthenticated,provider-not-accepted'],
    ['/', { claims: { email: 'a@example.com' } }, 'allow domain-ok'],
    ['/', { claims: { email: 'a@example.org' } }, 'deny email-unverified'],
    ['/', { claims: { email: 'a@example.com' }, provider: 'partner' }, 'deny email-unverified'],
    ['/jobs', { provider: 'ci' }, 'allow user-ok'],
    ['/jobs', { provider: 'cd' }, 'deny bearer-token-invalid'],
  ])('%s with %j gives %s', (path, question, expected) => expect(ask(path, question)).toBe(expected))

  test('refuse a provider that does not exist', () => {
    expect(() => ask('/', { provider: 'partnr' })).toThrow('No provider is named "partnr".')
  })
})

describe('without a provider', () => {
  const NONE = { idp_provider: null, idp_provider_url: null, idp_client_id: null, idp_client_secret: null }
  const BOTS = { groups: { has: 'bots' } }

  test.each([{}, { login_providers: [] }])(
    'and with %j, a rule on groups must be for service accounts',
    (keys) => {
      const linesFor = (allow) => linesOf({ ...NONE, routes: [{ ...APP, ...keys, policy: { allow } }] })
      expect(linesFor(and({ service_account: true }, BOTS))).toEqual([])
      expect(linesFor(and(BOTS))).toEqual([expect.stringMatching(/^error/)])
    },
  )

  test('explain offers no login beside a trusted issuer', () => {
    const route = { ...APP, bearer_token_format: 'jwt', policy: { allow: or({ 'claim/repo': 'acme' }) } }
    const { config } = load({ ...NONE, identity_providers: { ci: CI }, routes: [route] })
    const question = { url: { host: 'app.example', path: '/' } }
    expect(answer(question, config, new RouteTable(config)).isForMachines).toBe(true)
  })
})
