// What must hold of every policy. The only oracle is `plainly`, which is ordinary logic on a caller who is
// signed in and of whom nothing is in doubt. All else compares two decisions with each other.

import { X509Certificate } from 'node:crypto'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { machineUser } from '../../src/identity/tokens/service-accounts.ts'
import { userFromClaims } from '../../src/identity/user.ts'
import { compilePolicy } from '../../src/policy/compile.ts'
import { decide } from '../../src/policy/decide.ts'
import { makeCertificate } from '../support/certificates.ts'
import { runs } from '../support/runs.ts'

const RUNS = { numRuns: runs(2000) }
const NAMES = ['a', 'b']
const DOMAINS = ['a.example', 'b.example']
const EMAILS = ['a@a.example', 'b@a.example', 'a@b.example']
const RANGES = ['10.0.0.0/8', '192.0.2.0/24']
const CERTIFICATES = await Promise.all(
  [['a.example'], ['b.example'], DOMAINS, ['a@a.example']].map(async (names) => ({
    certificate: new X509Certificate((await makeCertificate({ names })).cert),
    dnsNames: names.filter((name) => DOMAINS.includes(name)),
  })),
)

/** Each criterion with the values worth naming, and the caller's own. */
const FACTS = {
  user: [NAMES, ({ claims }) => [claims.sub]],
  email: [EMAILS, ({ claims }) => [claims.email]],
  domain: [DOMAINS, ({ claims }) => [claims.email.split('@')[1]]],
  source_principal: [NAMES, ({ peerId }) => [peerId]],
  san_dns: [DOMAINS, ({ certificate }) => certificate.dnsNames],
  service_account: [NAMES],
  http_method: [['GET', 'PUT'], () => ['GET']],
  groups: [NAMES, ({ claims }) => claims.groups],
  'claim/email': [EMAILS, ({ claims }) => [claims.email]],
  'claim/team': [NAMES, ({ claims }) => [claims.team]],
}

/** A test of one fact: that it is, or is not, one of some values. */
const comparison = (facts) =>
  fc.constantFrom(...facts).chain((fact) =>
    fc.record({
      fact: fc.constant(fact),
      values: fc.subarray(FACTS[fact][0], { minLength: 1, maxLength: /groups|claim/.test(fact) ? 1 : 2 }),
      isNegated: fc.boolean(),
    }),
  )

function written({ fact, values, isNegated, criterion }) {
  if (criterion) return criterion
  const [yes, no] = /groups|claim/.test(fact)
    ? ['has', 'exclude']
    : values.length > 1
      ? ['in', 'not_in']
      : ['is', 'not']
  const matcher = { [isNegated ? no : yes]: values.length > 1 ? values : values[0] }
  return fact === 'san_dns' ? { client_certificate: { san_dns: matcher } } : { [fact]: matcher }
}

const fixed = (...criteria) => fc.constantFrom(...criteria.map((criterion) => ({ criterion })))

function policies(criterion) {
  // Long lists are compiled differently.
  const members = fc.oneof(
    { weight: 6, arbitrary: fc.array(criterion, { minLength: 1, maxLength: 2 }) },
    fc.array(criterion, { minLength: 9, maxLength: 11 }),
  )
  const rule = (action) => fc.tuple(fc.constant(action), fc.constantFrom('and', 'or', 'not', 'nor'), members)
  return fc
    .tuple(fc.array(rule('allow'), { minLength: 1, maxLength: 2 }), fc.array(rule('deny'), { maxLength: 2 }))
    .map((rules) => rules.flat())
}

const anyComparison = comparison(Object.keys(FACTS))
const anyPolicy = policies(
  fc.oneof(
    { weight: 4, arbitrary: anyComparison },
    fixed({ accept: true }, { authenticated_user: true }, ...RANGES.map((range) => ({ source_ip: range }))),
  ),
)

const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 3 })

const person = (maybe) =>
  fc.record({
    sub: fc.constantFrom(...NAMES),
    email: maybe(fc.constantFrom(...EMAILS)),
    groups: maybe(fc.subarray(NAMES)),
    team: maybe(fc.constantFrom(...NAMES)),
  })

const peer = (maybe) => ({
  peerId: maybe(fc.constantFrom(...NAMES)),
  certificate: maybe(fc.constantFrom(...CERTIFICATES)),
  ip: fc.constantFrom('10.0.0.1', '192.0.2.1', '198.51.100.1'),
})

const anyPerson = fc
  .tuple(person(optional), fc.boolean())
  .map(([claims, email_verified]) => ({ ...claims, email_verified }))
const anyMachine = fc.record({ name: fc.constantFrom(...NAMES), groups: fc.subarray(NAMES) })
const signedIn = fc.oneof(
  { weight: 4, arbitrary: fc.record({ claims: anyPerson, ...peer(optional), isUntrusted: fc.boolean() }) },
  fc.record({ machine: anyMachine, ...peer(optional) }),
)

function decision(rules, { claims, machine, peerId = '', certificate, isUntrusted, ip }) {
  const { policy, problems } = compilePolicy(
    rules.map(([action, operator, members]) => ({ [action]: { [operator]: members.map(written) } })),
  )
  if (problems.length > 0) throw new Error(JSON.stringify(problems))
  return decide(policy, {
    user: machine ? machineUser(machine) : claims && userFromClaims(claims, { provider: 'default' }),
    clientCertificate: certificate && { certificate: certificate.certificate, trusted: !isUntrusted },
    ...{ peerId, ip, devices: [], method: 'GET', path: '/', headers: new Map(), nowMs: 0 },
  }).kind
}

const passes = (rules, caller) => decision(rules, caller) === 'allow'

test('a caller with every fact is decided by ordinary logic', () => {
  function plainly(rules, caller) {
    const holds = ({ fact, values, isNegated }) =>
      FACTS[fact][1](caller).some((value) => values.includes(value)) !== isNegated
    const MEANINGS = {
      and: (members) => members.every(holds),
      or: (members) => members.some(holds),
      not: (members) => !members.some(holds),
      nor: (members) => !members.every(holds),
    }
    const applies = (wanted) =>
      rules.some(([action, operator, members]) => action === wanted && MEANINGS[operator](members))
    return applies('allow') && !applies('deny') ? 'allow' : 'deny'
  }
  const always = (arbitrary) => arbitrary
  const callers = fc
    .record({ claims: person(always), ...peer(always) })
    .filter(({ certificate }) => certificate.dnsNames.length > 0)
  const rules = policies(comparison(Object.keys(FACTS).filter((fact) => FACTS[fact][1])))
  fc.assert(
    fc.property(rules, callers, (policy, caller) => {
      expect(decision(policy, caller)).toBe(plainly(policy, caller))
    }),
    RUNS,
  )
})

const withClaims = (caller, claims) => ({
  ...caller,
  claims: caller.claims && { ...caller.claims, ...claims },
})

/** For each way of doubting a fact: the doubted caller, and those whom that caller might really be. */
const DOUBTS = {
  'an unverified email': (caller) => [
    withClaims(caller, { email_verified: false }),
    withClaims(caller, { email_verified: true }),
    withClaims(caller, { email: undefined }),
  ],
  'an untrusted certificate': (caller) => {
    const holder = { ...caller, certificate: caller.certificate ?? CERTIFICATES[0] }
    return [
      { ...holder, isUntrusted: true },
      { ...holder, isUntrusted: false },
      { ...holder, certificate: undefined, peerId: undefined },
    ]
  },
  'a malformed email': (caller) => [
    withClaims(caller, { email: 'a@a.example@b.example' }),
    ...[...EMAILS, undefined].map((email) => withClaims(caller, { email })),
  ],
  'groups that could not be fetched': (caller) => [
    withClaims(caller, { groups: undefined, hasgroups: true }),
    ...[[], ['a'], ['b'], NAMES].map((groups) => withClaims(caller, { groups })),
  ],
  'an unreadable address': (caller) => [{ ...caller, ip: 'unknown' }, caller],
}

test.each(Object.keys(DOUBTS))('%s never turns a refusal into an allow', (doubt) => {
  let allowed = 0
  fc.assert(
    fc.property(anyPolicy, signedIn, (policy, caller) => {
      const [doubted, ...candidates] = DOUBTS[doubt](caller)
      if (!passes(policy, doubted)) return
      allowed++
      expect(candidates.map((candidate) => passes(policy, candidate))).not.toContain(false)
    }),
    RUNS,
  )
  expect(allowed).toBeGreaterThan(RUNS.numRuns / 20)
})

test.each(['an unverified email', 'an untrusted certificate'])(
  '%s is refused only if it would be as claimed or as absent',
  (doubt) => {
    fc.assert(
      fc.property(anyPolicy, signedIn, (policy, caller) => {
        const [doubted, ...candidates] = DOUBTS[doubt](caller)
        expect(passes(policy, doubted)).toBe(candidates.every((candidate) => passes(policy, candidate)))
      }),
      RUNS,
    )
  },
)

const OPEN = ['allow', 'or', [{ criterion: { accept: true } }]]
const opposite = (member) => ({ ...member, isNegated: !member.isNegated })

test('in a deny rule, a negated matcher agrees with the not operator', () => {
  const callers = fc.oneof({ weight: 6, arbitrary: signedIn }, fc.record(peer(optional)))
  fc.assert(
    fc.property(fc.array(anyComparison, { minLength: 1, maxLength: 2 }), callers, (members, caller) => {
      const under = (operator, list) => decision([OPEN, ['deny', operator, list]], caller)
      expect([under('and', members.map(opposite)), under('or', members.map(opposite))]).toEqual([
        under('not', members),
        under('nor', members),
      ])
    }),
    RUNS,
  )
})

test('an absent fact fails "deny unless it is X" however that is spelt, and passes "deny if it is X"', () => {
  const nobody = { claims: { sub: 'c' }, ip: '10.0.0.1' }
  fc.assert(
    fc.property(comparison(Object.keys(FACTS).filter((fact) => fact !== 'http_method')), (drawn) => {
      const isX = { ...drawn, isNegated: false }
      const unless = [
        [OPEN, ['deny', 'not', [isX]]],
        [OPEN, ['deny', 'or', [opposite(isX)]]],
        [['allow', 'or', [isX]]],
        [['allow', 'not', [opposite(isX)]]],
      ]
      const onlyIf = [
        [OPEN, ['deny', 'or', [isX]]],
        [OPEN, ['deny', 'not', [opposite(isX)]]],
        [['allow', 'not', [isX]]],
      ]
      expect(
        [unless, onlyIf].map((spellings) => [...new Set(spellings.map((rules) => decision(rules, nobody)))]),
      ).toEqual([['deny'], ['allow']])
    }),
  )
})

test('a stranger passes only if everybody would, and is turned away without a login only if everybody would be', () => {
  const seen = new Set()
  fc.assert(
    fc.property(anyPolicy, signedIn, (policy, caller) => {
      const asStranger = decision(policy, { ...caller, claims: undefined, machine: undefined })
      seen.add(asStranger)
      if (asStranger !== 'login') expect(decision(policy, caller)).toBe(asStranger)
    }),
    RUNS,
  )
  expect([...seen].sort()).toEqual(['allow', 'deny', 'login'])
})

test('no allow rule about people admits a machine', () => {
  const aboutPeople = comparison(['user', 'email', 'domain', 'claim/team'])
  fc.assert(
    fc.property(
      policies(fc.oneof(aboutPeople, fixed({ authenticated_user: true }))),
      anyMachine,
      (policy, machine) => {
        expect(decision(policy, { machine, ip: '10.0.0.1' })).toBe('deny')
      },
    ),
  )
})
