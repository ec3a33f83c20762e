import { expect, test } from 'vitest'
import { keepAliveAt, refreshTimes, staleAt } from '../../src/identity/sessions/refresh-times.ts'
import { expiryOf } from '../../src/idp/replies.ts'
import { IDP, load } from '../support/config.ts'

const [MINUTE, HOUR, DAY] = [60, 3600, 86_400]
const inMs = (seconds) => seconds && seconds * 1000

test.each([
  ['a token of nine seconds', {}, { life: 9 }, [6, 9, HOUR]],
  ['a token of five minutes', {}, { life: 5 * MINUTE }, [4 * MINUTE, 5 * MINUTE, HOUR]],
  ['a token of an hour', {}, { life: HOUR }, [9 * MINUTE, 10 * MINUTE, HOUR]],
  ['a token of no time at all', {}, { life: 0 }, [1, 1, HOUR]],
  ['no refresh token', {}, { life: 9, refreshToken: undefined }, [9 * MINUTE, 10 * MINUTE, null]],
  [
    'a refresh token that says when it lapses',
    {},
    { refreshLife: 30 * MINUTE },
    [9 * MINUTE, 10 * MINUTE, 20 * MINUTE],
  ],
  ['one that lapses at once', {}, { refreshLife: 1 }, [9 * MINUTE, 10 * MINUTE, null]],
  ['an interval of its own', { idp_refresh_interval: '3s' }, { life: HOUR }, [2, 3, HOUR]],
  ['Okta', { idp_provider: 'okta' }, { life: HOUR }, [9 * MINUTE, 10 * MINUTE, (14 * DAY) / 3]],
  ['Apple', { idp_provider: 'apple' }, { life: HOUR }, [DAY - MINUTE, DAY, (14 * DAY) / 3]],
  ['a lookup that met an outage', {}, { failedLookups: [{}] }, [20, 30, HOUR]],
  ['a lookup that was refused', {}, { failedLookups: [{ fix: 'a' }] }, [9 * MINUTE, 10 * MINUTE, HOUR]],
])('with %s, a session is due, stale and kept alive after so many seconds', (_, settings, given, seconds) => {
  const { life, refreshLife, failedLookups, ...more } = given
  const tokens = {
    refreshToken: 'r',
    expiresAtMs: inMs(life),
    refreshExpiresAtMs: inMs(refreshLife),
    ...more,
  }
  const { defaultIdp } = load({ ...IDP, ...settings }).config
  expect(Object.values(refreshTimes({ tokens, failedLookups }, defaultIdp, 0))).toEqual(seconds.map(inMs))
})

test('a session of release 0.1.0 is refreshed when that release would have', () => {
  const session = { refreshAtMs: 1000, tokensExpireAtMs: 5000, failures: 0 }
  expect([keepAliveAt(session), staleAt(session), staleAt({ refreshAtMs: 1000 })]).toEqual([
    1000, 5000, 61_000,
  ])
})

test('a lifetime of zero never ends', () => {
  expect([0, undefined, '2'].map((seconds) => expiryOf(seconds, 5))).toEqual([undefined, undefined, 2005])
})
