import { generateKeyPairSync } from 'node:crypto'
import { SignJWT } from 'jose'
import { expect, test } from 'vitest'
import { UnavailableError } from '../../src/common/errors.ts'
import { ExpiredToken, ProviderKeys, WrongAudience } from '../../src/idp/jwks.ts'

function newKey(kid) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const sign = (claims) => new SignJWT(claims).setProtectedHeader({ alg: 'ES256', kid }).sign(privateKey)
  return {
    sign,
    jwk: { ...publicKey.export({ format: 'jwk' }), kid },
    token: sign({ sub: 'ann' }),
  }
}

/** The keys have been fetched once. */
async function setUp(...published) {
  const provider = { published, fetches: 0, nowMs: 0 }
  async function load() {
    provider.fetches++
    if (!provider.published) throw new UnavailableError('provider', 'it is down')
    return { keys: provider.published.map(({ jwk }) => jwk) }
  }
  const keys = new ProviderKeys(load, () => provider.nowMs)
  const outcome = async ({ token }, fromProvider = false) =>
    keys.verify(await token, {}, fromProvider).then(
      () => 'valid',
      (error) => (error instanceof UnavailableError ? 'outage' : 'refused'),
    )
  expect(await outcome(published[0])).toBe('valid')
  return { provider, keys, outcome }
}

test.each([
  ['the same id', ['only']],
  ['no id', [undefined]],
  ['no id, among several', [undefined, undefined]],
])('a new key with %s is fetched at once', async (_, ids) => {
  const { provider, outcome } = await setUp(...ids.map(newKey))
  provider.published = ids.map(newKey)
  expect([await outcome(provider.published[0]), provider.fetches]).toEqual(['valid', 2])
})

test("strangers' wrong signatures cause one fetch in five seconds", async () => {
  const { provider, outcome } = await setUp(newKey('only'))
  for (const nowMs of [0, 1, 4999, 5000]) {
    provider.nowMs = nowMs
    expect(await outcome(newKey('only'))).toBe('refused')
  }
  expect(provider.fetches).toBe(3)
})

test("during an outage, a wrong signature is refused unless it is the provider's own", async () => {
  const { provider, outcome } = await setUp(newKey('only'))
  provider.published = undefined
  expect([await outcome(newKey('only')), await outcome(newKey('only'), true)]).toEqual(['refused', 'outage'])
})

test.each([[['only']], [[undefined, undefined]]])(
  'with the keys %j, a wrong claim is named and causes no fetch',
  async (ids) => {
    const published = ids.map(newKey)
    const { provider, keys } = await setUp(...published)
    provider.nowMs = 500_000
    async function kindOf(claims, options) {
      const error = await keys
        .verify(await published.at(-1).sign(claims), options, true)
        .catch((each) => each)
      return [ExpiredToken, WrongAudience].find((kind) => error instanceof kind) ?? error.message
    }
    expect(await kindOf({ exp: 1 }, {})).toBe(ExpiredToken)
    expect(await kindOf({ aud: 'a' }, { audience: 'b' })).toBe(WrongAudience)
    expect(await kindOf({ iat: 1 }, { maxTokenAge: 1 })).toContain('"iat"')
    expect(await kindOf({ iss: 'a' }, { issuer: 'b' })).toContain('"iss"')
    expect(provider.fetches).toBe(1)
  },
)

test("a refusal quotes little of the token's header", async () => {
  const { keys } = await setUp(newKey('only'))
  const header = Buffer.from(JSON.stringify({ alg: 'ES256', crit: ['a\n'.repeat(20_000)] })).toString(
    'base64url',
  )
  const { message } = await keys.verify(`${header}.e30.AA`, {}, false).catch((error) => error)
  expect(message).toMatch(/^invalid token: Extension Header .{100,200}$/)
})

test('a key that is too short does not keep the next one from being tried', async () => {
  const [short, good] = [1024, 2048].map((modulusLength) => generateKeyPairSync('rsa', { modulusLength }))
  const published = [short, good].map(({ publicKey }) => publicKey.export({ format: 'jwk' }))
  const token = await new SignJWT({ sub: 'ann' }).setProtectedHeader({ alg: 'RS256' }).sign(good.privateKey)
  const keys = new ProviderKeys(async () => ({ keys: published }), Date.now)
  expect(await keys.verify(token, {}, true)).toEqual({ sub: 'ann' })
})
