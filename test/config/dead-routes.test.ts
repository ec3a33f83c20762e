import { describe, expect, test } from 'vitest'
import { IDP, problemsOf } from '../support/config.ts'

const BASE = { from: 'https://app.example', to: 'http://localhost' }
const STAFF = { allowed_domains: ['example.com'] }

const warningsOf = (routes, settings, purpose = 'either') =>
  problemsOf(
    { ...IDP, ...settings, routes: routes.map((route) => ({ ...BASE, ...route })) },
    { purpose },
  ).map(({ severity, key, cause, fix }) => `${severity} ${key}: ${cause}. ${fix}`)
const ofRoutes = (routes, ...rest) =>
  warningsOf(
    routes.map((route) => ({ ...STAFF, ...route })),
    ...rest,
  )
const only = (pattern) => [expect.stringMatching(new RegExp(`^warning .*${pattern.source}`))]

describe('a route behind another', () => {
  const WILD = { from: 'https://*.example' }

  test.each([
    [{}, {}],
    [{}, { regex: '/a|/b' }],
    [{ prefix: '/admin' }, { prefix: '/admin/deep' }],
    [{ prefix: '/admin' }, { path: '/administrator' }],
    [{ prefix: '/api' }, { regex: '^/api/v[0-9]+/(a|b)' }],
    [{ prefix: '/café' }, { prefix: '/caf%C3%A9/x' }],
    [{ path: '/a' }, { path: '/a' }],
    [{ regex: '/item/[0-9]+' }, { path: '/item/7' }],
    [{ regex: '/item/[0-9]+' }, { regex: '/item/[0-9]+' }],
    [{ regex: '^/api/.*$' }, { prefix: '/api/v1' }],
    [{ regex: '.*' }, { prefix: '/a' }],
    [{}, { from: 'http://app.example' }],
    [WILD, { from: 'https://*.dev.example' }],
  ])('%j hides %j', (first, second) => {
    expect(ofRoutes([first, second])).toEqual(only(/routes\[1\]: is never reached/))
  })

  test.each([
    [{ prefix: '/admin/deep' }, { prefix: '/admin' }],
    [{ path: '/a' }, { prefix: '/a' }],
    [{ prefix: '/a' }, { regex: '/a|/b' }],
    [{ prefix: '/ab' }, { regex: '/ab?c' }],
    [{ prefix: '/a' }, { regex: '(?i)/a' }],
    [{ regex: '/item/[0-9]+' }, { prefix: '/item/7' }],
    [{}, { from: 'https://app.example:8443' }],
    [WILD, {}],
    [{ from: 'https://*.dev.example' }, WILD],
    [{ ...WILD, prefix: '/a' }, { from: 'https://*.dev.example' }],
  ])('%j leaves room for %j', (first, second) => expect(ofRoutes([first, second])).toEqual([]))

  test("may still be picked by its name, by an Envoy of the operator's", () => {
    expect(ofRoutes([{}, { name: 'second' }], {}, 'sidecar')).toEqual([])
    expect([...ofRoutes([{}, {}], {}, 'sidecar'), ...ofRoutes([{}, { name: 'second' }])]).toHaveLength(2)
  })
})

describe('a route', () => {
  test.each([
    [{ path: '/healthz' }, /Limen answers this path itself/],
    [{ prefix: '/.pomerium/extra' }, /Limen answers/],
    [{ regex: '^/\\.well-known/pomerium/.*' }, /Limen answers/],
    [{ regex: '^/ping$' }, /Limen answers/],
    [{ regex: 'api/.*' }, /whole path/],
    [{ regex: '/search\\?q=.*' }, /query/],
    [{ prefix: '/api/*' }, /matches only a star/],
    [{ regex: '/api/*' }, /only slashes/],
    [{ prefix: '/a//b' }, /merges repeated slashes/],
    [{ path: '/a/..' }, /resolves/],
    [{ prefix: '/a', path: '/b' }, /prefix: is ignored beside path/],
    [{ response: { status: 200 } }, /to: is ignored beside response/],
    [{ to: 'http://localhost/base', prefix_rewrite: '/' }, /to: has a path that is ignored/],
    [
      { allowed_users: ['ann@example.com', '*@example.com'] },
      /allowed_users\[1\].*allowed_domains: \[example.com\]/,
    ],
    [{ allowed_users: ['@example.com'] }, /allowed_domains: \[example.com\]/],
    [{ allowed_users: ['*'] }, /no wildcard/],
    [{ allowed_users: ['a@example.com, b@example.com'] }, /several values/],
    [{ allowed_domains: ['@example.com'] }, /allowed_domains\[0\]/],
    [{ allowed_domains: ['*.example.com'] }, /ends_with/],
    [{ allowed_domains: ['https://example.com'] }, /not a domain/],
  ])('with %j gets a warning', (route, pattern) => expect(ofRoutes([route])).toEqual(only(pattern)))

  test.each([
    { prefix: '/ping' },
    { prefix: '/.well-known/' },
    { prefix: '/.' },
    { prefix: '/a%2Fb' },
    { regex: '/healthz.*' },
    { regex: '.*\\.php' },
    { allowed_users: ['auth0|123', 'cn=Ann Lee,dc=example'] },
  ])('with %j gets none', (route) => expect(ofRoutes([route])).toEqual([]))

  test('that leads back to Envoy gets a warning', () => {
    expect(ofRoutes([{ to: 'http://localhost:8443' }], { address: ':8443' })).toEqual(
      only(/Envoy itself listens/),
    )
    expect(ofRoutes([{ to: 'https://localhost' }], { address: ':443' })).toEqual(only(/Envoy itself listens/))
  })

  test("is judged by Envoy's settings only where they apply", () => {
    expect(ofRoutes([{ prefix: '/a//b' }], { merge_slashes: false })).toEqual([])
    expect(ofRoutes([{ prefix: '/a//b' }], {}, 'sidecar')).toEqual([])
    expect(
      ofRoutes([{ prefix: '/a%2Fb' }], { path_with_escaped_slashes_action: 'reject_request' }),
    ).toHaveLength(1)
  })
})

describe('a rule', () => {
  const denying = (operator, ...criteria) =>
    ofRoutes([{ prefix: '/app/', policy: [{ deny: { [operator]: criteria } }] }])

  test.each([
    [
      [{ email: '*@example.org' }],
      /policy\[0\].deny.and\[0\].email: "\*@example.org" never matches.*a rule on the domain example.org/,
    ],
    [[{ email: { in: ['example.org'] } }], /not an email address/],
    [[{ email: { in: [] } }], /list is empty/],
    [[{ domain: { ends_with: '@example.org' } }], /not a domain/],
    [[{ domain: '.example.org' }], /not a domain/],
    [[{ groups: { has: 'team-*' } }], /no wildcard/],
    [[{ http_method: 'delete' }], /upper case/],
    [[{ http_path: { starts_with: 'app/admin' } }], /starts with a slash/],
    [[{ http_path: '/app/admin/*' }], /no wildcard/],
    [[{ http_path: { contains: '?debug=1' } }], /query/],
    [[{ http_path: { starts_with: '/admin' } }], /this route's paths start with \/app\//],
    [[{ date: { after: '2990-02-01', before: '2990-01-01' } }], /not earlier/],
    [[{ date: { before: '2001-01-01' } }], /has passed/],
    [[{ source_principal: 'spiffe://a' }], /downstream_mtls/],
    [[{ domain: 'a.example' }, { domain: { in: ['b.example', 'c.example'] } }], /two values of domain.*"or"/],
    [[{ service_account: true }, { email: 'a@example.com' }], /both a service account and a person/],
    [[], /no criteria/],
    [[{ domain: 'a.example' }, { email: 'ann@b.example' }], /two values of domain/],
    [[{ domain: 'a.example' }, { reject: true }], /"reject"/],
    [
      [{ http_path: { starts_with: '/app/a' } }, { http_path: { starts_with: '/app/b' } }],
      /starts in two ways/,
    ],
    [[{ http_path: { not: '/health' } }], /: "\/health" never matches/],
  ])('%j gets a warning', (criteria, pattern) => expect(denying('and', ...criteria)).toEqual(only(pattern)))

  test.each([
    ['or', { domain: 'a.example' }, { domain: 'b.example' }],
    ['and', { domain: 'A.example' }, { domain: { in: ['a.example', 'b.example'] } }],
    ['and', { groups: 'a' }, { groups: 'b' }, { 'claim/scope': 'read:*' }],
    ['and', { service_account: true }, { service_account: 'ci' }],
    ['and', { domain: 'a.example' }, { email: { in: ['ann@b.example', 'bob@a.example'] } }],
    [
      'and',
      { http_path: { starts_with: '/app/a' } },
      { http_path: { starts_with: '/app/a/b', contains: '/*' } },
    ],
    ['or', { email: { ends_with: '@example.org' } }, { email: { starts_with: 'ann' } }, { email: '' }],
    ['or', { domain: { ends_with: '.example.org' } }, { date: { before: '2990-01-01' } }],
    [
      'or',
      { http_path: { starts_with: '/' } },
      { http_path: '/app/%61' },
      { http_path: { ends_with: '.php' } },
    ],
  ])('%s of %j gets none', (...rule) => expect(denying(...rule)).toEqual([]))

  test('that says "not this or not that" gets a warning', () => {
    expect(denying('or', { domain: { not: 'a.example' } }, { domain: { not: 'b.example' } })).toEqual(
      only(/always matches.*not_in/),
    )
  })

  const ANN = { email: 'ann@example.com' }

  test.each([
    [{ allow_public_unauthenticated_access: true, policy: { allow: { or: [ANN] } } }, /restricts nothing/],
    [{ policy: { allow: { or: [{ accept: true }, ANN] } } }, /restricts nothing/],
    [{ ...STAFF, policy: { allow: { or: [{ accept: true }] } } }, /allowed_domains: restricts nothing/],
    [{ ...STAFF, policy: { deny: { or: [{ accept: true }] } } }, /allowed_domains: never applies/],
    [
      { allowed_users: ['ann@example.com'], policy: { allow: { or: [{ accept: true }] } } },
      /allowed_users: restricts nothing/,
    ],
    [{ allow_any_authenticated_user: true, policy: { allow: { and: [ANN] } } }, /keeps no person out/],
    [
      { policy: [{ allow: { and: [{ authenticated_user: true }] } }, { allow: { or: [ANN] } }] },
      /keeps no person out/,
    ],
    [{ policy: { allow: { or: [ANN] }, deny: { or: [{ accept: true }] } } }, /refuses everyone/],
  ])('that a wider one overrules gets a warning: %j', (route, pattern) =>
    expect(warningsOf([route])).toEqual(only(pattern)),
  )

  test.each([
    { policy: { allow: { and: [{ authenticated_user: true }, ANN] } } },
    { cors_allow_preflight: true, allow_public_unauthenticated_access: true },
    { cors_allow_preflight: true, allow_any_authenticated_user: true },
    {
      allow_any_authenticated_user: true,
      policy: { allow: { or: [{ service_account: 'ci' }] }, deny: { or: [ANN] } },
    },
    { policy: { allow: { or: [ANN] }, deny: { not: [{ accept: true }] } } },
  ])('that narrows or adds to another gets none: %j', (route) => expect(warningsOf([route])).toEqual([]))
})
