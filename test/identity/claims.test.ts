// How each provider's claims are read, by what a policy makes of them.

import { describe, expect, test } from 'vitest'
import { safeDescription } from '../../src/idp/description.ts'
import { assemble } from '../support/assemble.ts'

const from = 'https://app.example'
const allowing = (...and) => ({ allow: { and } })
const denying = (...or) => ({ allow: { or: [{ accept: true }] }, deny: { or } })

async function statusOf(settings, policy, claims) {
  const { check, signIn, cookieOf } = assemble({ ...settings, routes: [{ from, policy }] })
  return (await check({ headers: { cookie: cookieOf(await signIn(claims)) } })).status
}

describe('groups', () => {
  const named = (idp_groups_claim) => ({ idp_groups_claim })

  test.each([
    [{ idp_provider: 'cognito' }, { 'cognito:groups': ['ops'] }],
    [{ idp_provider: 'cognito' }, { 'cognito:groups': ['other'], groups: ['ops'] }],
    [{ idp_provider: 'zitadel' }, { 'urn:zitadel:iam:org:project:roles': { ops: { 1: 'example.com' } } }],
    [named('roles'), { roles: [{ dev: {} }, { ops: {} }] }],
    [named('roles'), { roles: 'ops' }],
    [named('realm_access.roles'), { realm_access: { roles: ['ops'] } }],
    [
      named('resource_access.app.example.roles'),
      { resource_access: { app: {}, 'app.example': { roles: ['ops'] } } },
    ],
    [named('https://example.com/groups'), { 'https://example.com/groups': ['ops'] }],
  ])('under %j, %j is in ops', async (settings, claims) => {
    const rules = [
      allowing({ groups: 'ops' }, { 'claim/groups': 'ops' }),
      denying({ groups: 'ops' }),
      allowing({ groups: 'none' }),
    ]
    expect(await Promise.all(rules.map((policy) => statusOf(settings, policy, claims)))).toEqual([
      'allowed',
      403,
      403,
    ])
  })

  test('another claim takes the place of `groups`, in every rule', async () => {
    for (const rule of [{ groups: 'ops' }, { 'claim/groups': 'ops' }]) {
      expect(await statusOf(named('roles'), allowing(rule), { groups: ['ops'] })).toBe(403)
    }
  })

  test('they are unknown if the claim that holds them is, and only then', async () => {
    const statusWith = (name) =>
      statusOf(named('realm.roles'), denying({ groups: 'ops' }), { _claim_names: { [name]: 'a' } })
    expect([await statusWith('realm'), await statusWith('groups')]).toEqual([403, 'allowed'])
  })
})

describe('with Google', () => {
  const statuses = (claims) =>
    Promise.all(
      [
        allowing({ domain: { in: ['example.com', 'gmail.com'] } }),
        allowing({ email: { ends_with: '.com' } }),
        allowing({ email: claims.email ?? 'ann@example.com' }),
        denying({ domain: { in: ['example.com', 'gmail.com'] } }),
      ].map((policy) => statusOf({ idp_provider: 'google' }, policy, claims)),
    )

  test.each([{ hd: 'Example.com' }, { email: 'ann@gmail.com' }])(
    '%j belongs to its domain',
    async (claims) => {
      expect(await statuses(claims)).toEqual(['allowed', 'allowed', 'allowed', 403])
    },
  )

  test.each([{}, { hd: 'other.example' }])('%j passes only a rule on its very address', async (claims) => {
    expect(await statuses(claims)).toEqual([403, 403, 'allowed', 403])
  })
})

test("Entra's xms_edov marks an email unverified", async () => {
  const statusWith = (xms_edov) =>
    statusOf({ idp_provider: 'azure' }, allowing({ domain: 'example.com' }), { xms_edov })
  expect(await Promise.all([false, '0', true, undefined].map(statusWith))).toEqual([
    403,
    403,
    'allowed',
    'allowed',
  ])
})

test('a verdict matches as a boolean or as text, in the claim and in the rule', async () => {
  for (const [sent, written] of [
    ['true', true],
    [true, 'true'],
    ['true', 'true'],
  ]) {
    expect(await statusOf({}, allowing({ 'claim/email_verified': written }), { email_verified: sent })).toBe(
      'allowed',
    )
  }
})

test('an email that could not be fetched counts against the request', async () => {
  const claims = { email: undefined, _claim_names: { email: 'lookup' } }
  expect(await statusOf({}, denying({ domain: 'example.org' }), claims)).toBe(403)
})

test.each([
  ['oidc', { sub: 'ci', client_id: 'ci' }],
  ['okta', { sub: 'ci', cid: 'ci' }],
  ['keycloak', { sub: 'ci', client_id: 'job', preferred_username: 'service-account-job' }],
  ['azure', { sub: 'ci', azp: 'job', roles: ['a'] }],
  ['auth0', { sub: 'ci@clients' }],
  ['authentik', { sub: 'ci', preferred_username: 'ak-job-client_credentials' }],
])("with %s, a client's own token %j is a machine's", async (idp_provider, claims) => {
  const rules = [
    { user: claims.sub },
    { 'claim/team': 'a' },
    { authenticated_user: true },
    { domain: 'example.com' },
    { service_account: true },
  ]
  const statuses = []
  for (const rule of rules) {
    const { check, provider } = assemble({
      idp_provider,
      bearer_token_format: 'idp_access_token',
      routes: [{ from, policy: allowing(rule) }],
    })
    provider.bearers.set('token', { ...claims, team: 'a', email: 'ci@example.com' })
    statuses.push((await check({ headers: { authorization: 'Bearer token' } })).status)
  }
  expect(statuses).toEqual(['allowed', 'allowed', 403, 403, 403])
})

test('the claims endpoint hides what could be a credential', async () => {
  const { check, signIn, cookieOf } = assemble()
  const session = await signIn({
    sid: 'a',
    team: { name: 'b', api_token: 'c' },
    note: 'a_eyJa.eyJb.c',
    near: 'eyJa.b eyJa..c eyJ.b.c',
  })
  const { body } = await check({ path: '/.pomerium/api/v1/claims', headers: { cookie: cookieOf(session) } })
  expect(JSON.parse(body).claims).toMatchObject({
    sid: '(hidden)',
    team: { name: 'b', api_token: '(hidden)' },
    note: '(hidden)',
    near: 'eyJa.b eyJa..c eyJ.b.c',
  })
})

test.each([
  ['Token is not active', 'Token is not active'],
  ['Invalid refresh token: s3c/ret, or s3c%2Fret', 'Invalid refresh token: …, or …'],
  ['Bad token eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2ln here', 'Bad token … here'],
  [
    'AADSTS50011: https://app1.internal.example.com/cb\r\nTrace ID: 0000aaaa-11bb-cccc-dd22-eeeeee333333',
    'AADSTS50011: https://app1.internal.example.com/cb Trace ID: 0000aaaa-11bb-cccc-dd22-eeeeee333333',
  ],
  ['\u001b[2J', '\\u001b[2J'],
  ['a '.repeat(9000), 'a '.repeat(200)],
])("a provider's description is made safe to log (%#)", (text, safe) =>
  expect(safeDescription(text, ['s3c/ret', 's'])).toBe(safe),
)
