// Each criterion at its edges, and the policies that must not load.

import { createHash, X509Certificate } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { machineUser } from '../../src/identity/tokens/service-accounts.ts'
import { userFromClaims } from '../../src/identity/user.ts'
import { compilePolicy } from '../../src/policy/compile.ts'
import { subjectAltNames } from '../../src/policy/criteria/certificate.ts'
import { decide } from '../../src/policy/decide.ts'
import { tracePolicy } from '../../src/policy/trace.ts'
import { makeCertificate } from '../support/certificates.ts'

const person = (claims) => ({ user: userFromClaims({ sub: 'u', ...claims }, { provider: 'default' }) })
const MACHINE = { user: machineUser({ name: 'ci', groups: [] }) }
const REQUEST = {
  devices: [],
  method: 'GET',
  path: '/',
  headers: new Map(),
  ip: '10.1.2.3',
  peerId: '',
  nowMs: 0,
}

function decision(document, input) {
  const { policy, problems } = compilePolicy(document)
  expect(problems).toEqual([])
  return decide(policy, { ...REQUEST, ...input })
}
const allowIf = (...criteria) => ({ allow: { or: criteria } })
const denyIf = (...criteria) => [allowIf({ accept: true }), { deny: { or: criteria } }]
const holds = (criterion, input) => decision(allowIf(criterion), input).kind === 'allow'

describe('a client certificate', async () => {
  const names = ['a.example', 'b.example', 'ann@example.com', 'spiffe://example/a,"b']
  const [own, other, nameless] = await Promise.all(
    [names, ['c.example'], []].map(
      async (names) => new X509Certificate((await makeCertificate({ names })).cert),
    ),
  )
  const shows = (certificate, trusted = true) => ({
    clientCertificate: certificate && { certificate, trusted },
  })
  const spki = createHash('sha256')
    .update(own.publicKey.export({ type: 'spki', format: 'der' }))
    .digest('base64')

  test.each([
    ['its fingerprint', { fingerprint: own.fingerprint256 }, true],
    [
      'its fingerprint in plain hex',
      { fingerprint: [createHash('sha256').update(own.raw).digest('hex')] },
      true,
    ],
    ['its key', { spki_hash: spki }, true],
    ['a name', { san_dns: 'b.example' }, false],
    ['an email', { san_email: { ends_with: '@example.com' } }, false],
    ['a URI', { san_uri: names[3] }, false],
  ])('is matched by %s, and no other is', (_, matcher, countsUntrusted) => {
    const callers = [shows(own), shows(other), shows(nameless), shows(), shows(own, false)]
    expect(callers.map((caller) => holds({ client_certificate: matcher }, caller))).toEqual([
      true,
      false,
      false,
      false,
      countsUntrusted,
    ])
  })

  test('has names of one kind, which never pass for another', () => {
    expect(subjectAltNames(own, 'san_dns')).toEqual(['a.example', 'b.example'])
  })

  test('is needed by an empty matcher, and a name by "anything but"', () => {
    const outcomes = (matcher) =>
      [own, nameless, undefined].map((each) => holds({ client_certificate: matcher }, shows(each)))
    expect([outcomes({}), outcomes({ san_dns: { not: 'c.example' } })]).toEqual([
      [true, true, false],
      [true, false, false],
    ])
    expect(outcomes({ san_dns: { not_in: ['a.example'] } })).toEqual([false, false, false])
    expect(outcomes({ san_dns: { not: 'a.example', ends_with: '.example' } })).toEqual([true, false, false])
  })

  test('that is missing or untrusted gets 495, whatever else denies', () => {
    const policy = denyIf({ invalid_client_certificate: true }, { http_method: 'GET' })
    expect([shows(), shows(own, false), shows(own)].map((caller) => decision(policy, caller).status)).toEqual(
      [495, 495, 403],
    )
  })

  test('and an email, both doubtful, must also pass with neither', () => {
    const policy = allowIf({ email: 'ann@example.com' }, { client_certificate: { san_dns: 'a.example' } })
    const caller = { ...person({ email: 'ann@example.com', email_verified: false }), ...shows(own, false) }
    expect(decision(policy, caller)).toMatchObject({
      kind: 'deny',
      reasons: ['email-unverified', 'certificate-untrusted'],
    })
  })
})

const hours = (after, before) => ({ time_of_day: { timezone: 'UTC', after, before } })

test.each([
  [{ date: { after: ' 2030-01-07T09:00:00z' } }, ['07T09:00:00'], ['07T08:59:59']],
  [{ date: { before: '2030-01-07 09:00' } }, ['07T08:59:59'], ['07T09:00:00']],
  [{ day_of_week: 'fri-mon' }, ['04T00:00', '05T00:00', '06T00:00', '07T23:59'], ['03T23:59', '08T00:00']],
  [{ day_of_week: 'wed,thu' }, ['02T00:00', '03T00:00'], ['04T00:00']],
  [{ day_of_week: ' * ' }, ['06T00:00', '09T00:00', '12T00:00'], []],
  [hours('9:30:15 AM', '5:30 PM'), ['07T09:30:15', '07T17:29:59'], ['07T09:30:14', '07T17:30:00']],
  [hours('12 am', '12 pm'), ['07T00:00', '07T11:59'], ['07T12:00']],
  [hours('22:00', '06:00'), ['07T22:00:00', '07T05:59:59'], ['07T21:59:59', '07T06:00:00']],
  [hours('23:00', '24:00'), ['07T23:59:59'], ['07T00:00']],
  [hours('09:00', '09:00'), [], ['07T09:00', '07T10:00']],
])('in January 2030, %j holds at %j and not at %j', (criterion, inside, outside) => {
  const holdsAt = (time) => holds(criterion, { nowMs: Date.parse(`2030-01-${time}Z`) })
  expect([...inside, ...outside].filter(holdsAt)).toEqual(inside)
})

test('a CORS preflight is an OPTIONS request with both of its headers', () => {
  const [origin, asks] = [
    ['origin', 'https://a.example'],
    ['access-control-request-method', 'PUT'],
  ]
  const requests = [
    ['OPTIONS', origin, asks],
    ['GET', origin, asks],
    ['OPTIONS', origin],
    ['OPTIONS', asks],
  ]
  expect(
    requests.map(([method, ...lines]) =>
      holds({ cors_preflight: true }, { method, headers: new Map(lines) }),
    ),
  ).toEqual([true, false, false, false])
})

describe('a long list of users', () => {
  const many = Array.from({ length: 9 }, (_, index) => ({ email: { is: `u${index}@example.com` } }))
  const others = [
    { email: { is: 'x@example.com', ends_with: '.org' } },
    { email: { ends_with: '@example.net' } },
    { user: 'root' },
  ]
  const named = [
    { email: 'u0@example.com' },
    { email: 'u8@example.com' },
    { email: 'a@example.net' },
    { sub: 'root' },
  ]
  const unnamed = [{ email: 'x@example.com' }, { email: 'u9@example.com' }]

  test.each([
    ['or', named],
    ['not', unnamed],
  ])('under "%s" is merged, and means the same', (operator, admitted) => {
    const document = { allow: { [operator]: [...many, ...others] } }
    expect(
      [...named, ...unnamed].filter((claims) => decision(document, person(claims)).kind === 'allow'),
    ).toEqual(admitted)
    expect(compilePolicy(document).policy.allow.members[0].members).toHaveLength(4)
  })

  test('under "and" is not', () => {
    expect(decision({ allow: { and: many } }, person({ email: 'u0@example.com' })).kind).toBe('deny')
  })
})

test.each([
  ['a machine is no authenticated user', denyIf({ authenticated_user: true }), MACHINE, 'allow'],
  ['a machine has no device to prove', allowIf({ device: {} }), MACHINE, 'deny'],
  ['a person is no service account', allowIf({ service_account: { not: 'ci' } }), person(), 'deny'],
  ['an id of digits is text', allowIf({ user: 42 }), person({ sub: 42 }), 'allow'],
  [
    'an object is a member of a claim',
    allowIf({ 'claim/a': { has: { b: 1 } } }),
    person({ a: [{ b: 2 }, { b: 1 }] }),
    'allow',
  ],
  ['another object is not', allowIf({ 'claim/a': { has: { b: 1 } } }), person({ a: [{ b: 2 }] }), 'deny'],
  ['starts_with is not contains', allowIf({ user: { starts_with: 'b' } }), person({ sub: 'ab' }), 'deny'],
  ['ends_with is not contains', allowIf({ user: { ends_with: 'a' } }), person({ sub: 'ab' }), 'deny'],
  ['no email matches no empty matcher', allowIf({ email: {} }), person(), 'deny'],
  ['no email has no start', allowIf({ email: { not: 'a@example.com', starts_with: '' } }), person(), 'deny'],
  [
    'a pointer hides only its own claim',
    denyIf({ 'claim/organ': 'x' }),
    person({ _claim_names: { org: 's' } }),
    'allow',
  ],
  [
    'a claim that came beside its pointer counts',
    allowIf({ groups: 'a' }),
    person({ groups: ['a'], hasgroups: true }),
    'allow',
  ],
  [
    'a claim with a dot beats a nested one',
    allowIf({ 'claim/a.b': 'nested' }),
    person({ a: { b: 'nested' }, 'a.b': 'own' }),
    'deny',
  ],
  ['a group that is not text is no group', allowIf({ groups: '' }), person({ groups: [{}] }), 'deny'],
  ['a range may be one address', allowIf({ source_ip: '10.1.2.3/32' }), {}, 'allow'],
  [
    'one fitting device is enough',
    allowIf({ device: { approved: false } }),
    { ...person(), devices: [true, false].map((approved) => ({ id: 'd', type: 'any', approved })) },
    'allow',
  ],
])('%s', (_, policy, input, kind) => expect(decision(policy, input).kind).toBe(kind))

test('a refusal gives each failed criterion once', () => {
  const failing = [
    { user: 'x' },
    { email: 'x@example.com' },
    { user: 'y' },
    { http_method: 'PUT' },
    { http_path: '/x' },
    { source_ip: '::1' },
  ]
  expect(decision(allowIf(...failing), person()).reasons).toEqual(
    ['user', 'email', 'http-method', 'http-path', 'source-ip'].map((name) => `${name}-unauthorized`),
  )
})

test.each([
  [{ deny: { or: { email: 'a' } } }, 'must be a list of criteria'],
  [denyIf({ 'email/work': 'a' }), 'only "claim" takes'],
  [denyIf({ email: { is: 'a', IS: 'b' } }), 'twice'],
  [denyIf({ email: { in: 'a' } }), 'needs a list'],
  [denyIf({ email: { is: true } }), 'needs one string'],
  [denyIf({ email: ['a'] }), 'a bare list'],
  [denyIf({ groups: null }), 'needs one value'],
  [denyIf({ device: 'any' }), 'must be a mapping'],
  [denyIf({ device: { approved: 'yes' } }), 'not a boolean'],
  [denyIf({ date: {} }), 'sets no bound'],
  [allowIf({ accept: 0 }), 'cannot be false'],
  [denyIf(hours('24:01', '1')), 'not a time of day'],
  [denyIf(hours('13 pm', '1')), 'not a time of day'],
  [denyIf(hours('x9', '1')), 'not a time of day'],
  [denyIf(hours('9x', '1')), 'not a time of day'],
  [denyIf({ date: { after: 'x2030-01-01' } }), 'not a date'],
  [denyIf({ date: { after: '2030-01-01x' } }), 'not a date'],
  [denyIf({ time_of_day: { timezone: 'Mars', after: '1' } }), 'not a time zone'],
  [denyIf({ client_certificate: { fingerprint: ['a'.repeat(64), 'a'.repeat(65)] } }), 'SHA-256'],
  [denyIf({ client_certificate: { spki_hash: `${'a'.repeat(44)}=` } }), 'SHA-256'],
  [denyIf({ client_certificate: { spki_hash: `${'a'.repeat(43)}=a` } }), 'SHA-256'],
  ...['x/10.0.0.1', '10.0.0.0/8x', 'fe80::1%eth0', [['10.0.0.1']]].map((ip) => [
    denyIf({ source_ip: ip }),
    'not an IP address',
  ]),
])('%j does not load: %s', (policy, words) => {
  expect(compilePolicy(policy).problems).toMatchObject([{ cause: expect.stringContaining(words) }])
})

test.each([
  [person({ sub: 'ann' }), ['user: "ann"']],
  [person({ sub: 'eve' }), ['user: "eve"']],
  [person({ sub: 'bob' }), ['user: "ann"', 'http_method: "PUT"']],
  [{}, ['user: "ann"', 'user: "eve"']],
])('a trace marks the rules that decided (%#)', (caller, labels) => {
  const { policy } = compilePolicy([
    allowIf({ user: 'ann' }, { http_method: 'PUT' }),
    { deny: { or: [{ user: 'eve' }] } },
  ])
  const input = { ...REQUEST, ...caller }
  const leaves = (trace) => (trace.members.length > 0 ? trace.members.flatMap(leaves) : [trace])
  const decisive = tracePolicy(policy, input, decide(policy, input))
    .flatMap(leaves)
    .filter((leaf) => leaf.decisive)
  expect(decisive.map(({ label }) => label)).toEqual(labels)
})
