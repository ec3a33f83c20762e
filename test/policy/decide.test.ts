import { describe, expect, test } from 'vitest'
import { machineUser } from '../../src/identity/tokens/service-accounts.ts'
import { userFromClaims } from '../../src/identity/user.ts'
import { compilePolicy } from '../../src/policy/compile.ts'
import { decide } from '../../src/policy/decide.ts'

const ANN = {
  sub: 'u1',
  email: 'Ann@Example.com',
  groups: ['staff', '42'],
  level: 3,
  admin: true,
  org: { roles: ['a', 'b'] },
  'x.y/z': 'v',
}
/** A Monday, 09:30 in New York. */
const NOW = '2030-01-07T14:30:00Z'

function decision(document, { claims, at = NOW, ...input } = {}) {
  const { policy, problems } = compilePolicy(document)
  expect(problems).toEqual([])
  const defaults = {
    devices: [],
    method: 'GET',
    path: '/docs/a',
    headers: new Map(),
    ip: '10.1.2.3',
    peerId: '',
    nowMs: Date.parse(at),
  }
  return decide(policy, {
    user: claims && userFromClaims(claims, { provider: 'default' }),
    ...defaults,
    ...input,
  })
}

const allow = (operator, ...criteria) => ({ allow: { [operator]: criteria } })
const anyoneBut = (operator, ...criteria) => [
  allow('or', { authenticated_user: true }),
  { deny: { [operator]: criteria } },
]

describe('criteria', () => {
  test.each([
    [{ user: 'u1' }, { user: { is: 'U1' } }],
    [{ email: { is: 'ann@EXAMPLE.com' } }, { email: { not: 'ann@example.com' } }],
    [
      { email: { starts_with: 'ann', ends_with: '.com' } },
      { email: { starts_with: 'ann', ends_with: '.org' } },
    ],
    [{ email: { contains: '@example' } }, { email: { not_in: ['ann@example.com'] } }],
    [{ domain: { in: ['a.example', 'example.com'] } }, { domain: 'ample.com' }],
    [{ groups: { has: 42 } }, { groups: { is: 'staff' } }],
    [{ groups: { exclude: 'staf' } }, { groups: { exclude: 'staff' } }],
    [{ 'claim/level': 3 }, { 'claim/level': '3' }],
    [{ 'claim/admin': { is: true } }, { 'claim/Admin': true }],
    [{ 'claim/org.roles': 'b' }, { 'claim/org/roles': 'b' }],
    [{ 'claim/x.y/z': 'v' }, { 'claim/constructor': 'v' }],
    [{ HTTP_Method: { IN: ['GET'] } }, { http_method: 'get' }],
    [{ http_path: { starts_with: '/docs/' } }, { http_path: '/docs' }],
    [{ source_ip: ['192.0.2.1', '10.9.9.9/8'] }, { source_ip: '2001:db8::/32' }],
    [{ source_ip: '::ffff:10.0.0.0/104' }, { source_principal: { not: 'spiffe://a' } }],
    [{ date: { after: '2030-01-07', before: '2030-01-07T15:31:00+01:00' } }, { date: { before: NOW } }],
    [{ day_of_week: 'sat-Monday' }, { day_of_week: 'tue-fri, sun' }],
    [
      { time_of_day: { timezone: 'America/New_York', after: '9:30 AM', before: '17:00' } },
      { time_of_day: { timezone: 'UTC', before: '2 pm' } },
    ],
    [
      { time_of_day: { timezone: 'Asia/Tokyo', after: '22:00', before: '06:00' } },
      { time_of_day: { timezone: 'UTC', after: '22:00', before: '06:00' } },
    ],
    [{ accept: true }, { reject: true }],
    [{ authenticated_user: 1 }, { service_account: true }],
  ])('%j holds, and %j does not', (holds, fails) => {
    expect(
      [holds, fails].map((criterion) => decision(allow('and', criterion), { claims: ANN }).kind),
    ).toEqual(['allow', 'deny'])
  })

  test.each([
    { email: { not: 'x@example.com' } },
    { email: {} },
    { 'claim/x': { exclude: 'y' } },
    { groups: { exclude: 'y' } },
    { device: {} },
  ])('%j is never true without a session', (criterion) => {
    for (const operator of ['and', 'not'])
      expect(decision(allow(operator, criterion))).toEqual({
        kind: 'login',
        admitsPeople: true,
        reasons: ['user-unauthenticated'],
      })
  })

  test('a lookalike letter is not folded into an ASCII one', () => {
    expect(
      decision(allow('or', { email: 'kim@example.com' }), {
        claims: { sub: 'u', email: '\u212Aim@example.com' },
      }).kind,
    ).toBe('deny')
  })

  test('a device is asked for by type, and one that does not do gets 450', () => {
    const policy = allow('and', { device: { type: 'enclave_only', approved: true, is: 'd1' } })
    const withDevice = (device) =>
      decision(policy, {
        claims: ANN,
        devices: [{ id: 'd1', type: 'enclave_only', approved: true, ...device }],
      })
    expect(withDevice({}).kind).toBe('allow')
    expect(withDevice({ type: 'any' })).toMatchObject({ kind: 'device', deviceType: 'enclave_only' })
    for (const flaw of [{ approved: false }, { id: 'd2' }])
      expect(withDevice(flaw)).toMatchObject({ kind: 'deny', status: 450 })
  })
})

describe('doubtful facts never open anything', () => {
  const unverified = { ...ANN, email_verified: false }

  test.each([
    ['an unverified email', allow('or', { domain: 'example.com' }, { 'claim/email': ANN.email }), unverified],
    ['an unverified email that an allow rule excludes', allow('not', { domain: 'example.com' }), unverified],
    [
      'an unverified email as an exception in a matcher',
      anyoneBut('or', { domain: { not: 'example.com' } }),
      unverified,
    ],
    [
      'no email as an exception in a matcher',
      anyoneBut('or', { domain: { not_in: ['example.com'] } }),
      { sub: 'u' },
    ],
    [
      'no email under an allow rule on domains',
      allow('or', { domain: { not: 'other.example' } }),
      { sub: 'u' },
    ],
    [
      'the claim that stood in for an unverified email',
      allow('or', { 'claim/mail': ANN.email }),
      { ...unverified, mail: ANN.email },
    ],
    [
      'a claim that is only pointed to',
      anyoneBut('or', { 'claim/org.roles': 'guest' }),
      { sub: 'u', _claim_names: { org: 'src1' } },
    ],
    [
      'groups that are null beside a pointer',
      anyoneBut('or', { groups: 'guests' }),
      { sub: 'u', groups: null, _claim_names: { groups: 'src1' } },
    ],
    [
      'an unverified email as an exception to a deny',
      anyoneBut('not', { domain: 'example.com' }),
      unverified,
    ],
    ['an unverified email that a deny names', anyoneBut('or', { email: 'ann@example.com' }), unverified],
    [
      'an email with two at signs',
      allow('or', { domain: 'example.com' }, { email: { ends_with: '@example.com' } }),
      { sub: 'u', email: 'a@example.com@example.com' },
    ],
    [
      'groups that the provider left out',
      anyoneBut('or', { 'claim/groups': 'guests' }),
      { sub: 'u', hasgroups: true },
    ],
    ...['x@evil.example.', 'x@evil.example ', ' x@evil.example', 'x@ evil.example'].map((email) => [
      `the email "${email}"`,
      anyoneBut('or', { email: 'x@evil.example' }),
      { sub: 'u', email },
    ]),
  ])('%s', (_, policy, claims) => expect(decision(policy, { claims }).kind).toBe('deny'))

  test('an unknown address does not pass a rule against a range', () => {
    expect(
      decision(anyoneBut('or', { source_ip: '192.0.2.0/24' }), { claims: ANN, ip: 'unknown' }).kind,
    ).toBe('deny')
  })

  test('a deny rule for somebody else leaves an unverified user and a machine be', () => {
    const user = machineUser({ name: 'ci', groups: [] })
    const policy = [allow('or', { accept: true }), { deny: { or: [{ email: 'bob@example.com' }] } }]
    expect([decision(policy, { claims: unverified }).kind, decision(policy, { user }).kind]).toEqual([
      'allow',
      'allow',
    ])
  })
})

test('no rule, or an empty list, grants nothing and asks for no login', () => {
  for (const policy of [undefined, [], allow('and'), allow('not')])
    expect(decision(policy)).toEqual({ kind: 'deny', status: 403, reasons: ['no-allow-rule'] })
})

test.each([
  [allow('or', { accept: false }), 'cannot be false'],
  [allow('or', { email: ['a@example.com'] }), '{in: [a, b]}'],
  [allow('or', { groups: ['a', 'b'] }), 'one criterion per value'],
  [allow('or', { email: null, is: 'a@example.com' }), 'indent its matcher'],
  [allow('or', { emial: 'a' }), 'Did you mean email?'],
  [allow('or', { email: { ends_wiht: 'a' } }), 'Did you mean ends_with?'],
  [allow('or', { and: [] }), 'cannot nest'],
  [allow('or', { claim: 'a' }), 'claim/<name>'],
  [allow('or', { source_ip: '10.0.0.0/33' }), 'not an IP address'],
  [allow('or', { date: { after: '2030-02-30' } }), 'not a date'],
  [allow('or', { time_of_day: { after: '09:00' } }), 'has no timezone'],
  [allow('or', { day_of_week: '' }), 'not a day'],
  [allow('or', { client_certificate: { fingerprint: 'abc' } }), 'SHA-256'],
  [allow('or', { device: { type: 'x'.repeat(129) } }), 'not a usable name'],
  [allow('or', { device: { type: 'a\nb' } }), 'not a usable name'],
  [{ denny: { or: [] } }, 'Did you mean deny?'],
  [{ deny: [{ email: 'a' }] }, 'must be a mapping'],
])('%j is an error: %s', (policy, words) => {
  expect(compilePolicy(policy).problems.map(({ cause, fix }) => `${cause} ${fix}`)).toEqual([
    expect.stringContaining(words),
  ])
})

describe('a login or a device is asked for only if it could change the outcome', () => {
  const isAdmin = { http_path: { starts_with: '/admin' } }
  const guarded = [
    allow('or', { accept: true }),
    { deny: { and: [isAdmin, { groups: { exclude: 'admins' } }] } },
  ]

  test.each([
    ['a deny rule for other paths', guarded, { path: '/index.html' }, 'allow'],
    ['a deny rule for this path', guarded, { path: '/admin' }, 'login'],
    ['a path that is denied to all', anyoneBut('or', isAdmin), { path: '/admin' }, 'deny'],
    ['a path that no allow rule has', allow('and', isAdmin, { domain: 'example.com' }), {}, 'deny'],
    ['a device for another user', allow('and', { user: 'u2' }, { device: {} }), { claims: ANN }, 'deny'],
    ['a device as an alternative', allow('or', { user: 'u1' }, { device: {} }), { claims: ANN }, 'allow'],
    [
      'a device that a deny rule names',
      anyoneBut('or', { device: { is: 'lost' } }),
      { claims: ANN },
      'device',
    ],
  ])('%s', (_, policy, input, kind) => expect(decision(policy, input).kind).toBe(kind))

  test.each([
    [allow('or', { service_account: 'ci' }), false],
    [allow('not', { authenticated_user: true }), false],
    [[allow('or', { accept: true }), { deny: { or: [{ authenticated_user: true }] } }], false],
    [allow('or', { service_account: 'ci' }, { groups: 'staff' }), true],
  ])('%j could admit a person: %s', (policy, admitsPeople) => {
    expect(decision(policy)).toMatchObject({ kind: 'login', admitsPeople })
  })
})

test.each(['Corp Laptop', 'portátil', 'x'.repeat(128)])('a device type may be %s', (type) => {
  expect(decision(allow('or', { device: { type } }), { claims: ANN })).toMatchObject({ deviceType: type })
})
