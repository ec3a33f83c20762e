// A process that stands still for longer than the store's timeouts must not blame the store.

import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test, vi } from 'vitest'
import { withRunningTimeout } from '../../src/common/clock.ts'
import { closeIfSilent } from '../../src/store/redis/client.ts'
import { SharedStore } from '../../src/store/shared.ts'
import { NEVER } from '../../src/store/store.ts'

/** Freezes the process once the caller waits. The answer comes a moment after that. */
async function pause(ms) {
  await sleep(1)
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
  await sleep(20)
}

async function storeWith(overrides) {
  const errors = []
  const backend = {
    async subscribe(onChange) {
      backend.deliver = onChange
      return { ping: async () => {}, close() {} }
    },
    announce: async (key) => backend.deliver(key),
    tryWrite: async (key) => backend.deliver(key),
    close: async () => {},
    ...overrides,
  }
  const log = { info() {}, error: (_, message) => errors.push(message) }
  const store = new SharedStore(backend, { clock: Date.now, log, outageGraceMs: 0 })
  onTestFinished(() => store.close())
  await store.start()
  return { store, errors }
}

test('a read outlasts a pause', async () => {
  const read = () => pause(1000).then(() => ({ value: 'kept', version: 1, expiresAtMs: NEVER }))
  const { store } = await storeWith({ read })
  expect((await store.get('key')).value).toBe('kept')
})

test.each([
  ['its notification', 1200, (heard) => void heard],
  ['its answer', 3200, (heard) => heard],
])('a probe that waits for %s outlasts a pause', async (_, ms, answer) => {
  let isFirst = true
  async function announce(key) {
    const paused = isFirst ? pause(ms) : Promise.resolve()
    isFirst = false
    await answer(paused.then(() => this.deliver(key)))
  }
  expect((await storeWith({ announce })).errors).toEqual([])
})

test('readiness outlasts a pause', async () => {
  const { store } = await storeWith({})
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000)
  expect(store.whyNotReady()).toBeUndefined()
})

test('so it does if the pause comes while a beat is on its way', async () => {
  const overrides = {
    async announce(key) {
      await overrides.onBeat?.()
      this.deliver(key)
    },
  }
  const { store } = await storeWith(overrides)
  const afterPause = await new Promise((resolve) => {
    overrides.onBeat = async () => {
      overrides.onBeat = undefined
      await pause(1000)
      resolve(store.whyNotReady())
    }
  })
  expect(afterPause).toBeUndefined()
})

test.each([
  ['a busy event loop does not stretch a timeout', 350, 2],
  ['a pause does', 450, 4],
  ['a timer that fires early does not', 100, 4],
])('%s', async (_, sliceTakesMs, slices) => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'setImmediate'] })
  const timers = vi.spyOn(globalThis, 'setTimeout')
  const now = vi.spyOn(performance, 'now').mockImplementation(() => timers.mock.calls.length * sliceTakesMs)
  onTestFinished(() => {
    for (const spy of [timers, now]) spy.mockRestore()
    vi.useRealTimers()
  })
  const count = withRunningTimeout(700, new Promise(() => {}), () => timers.mock.calls.length)
  await vi.runAllTimersAsync()
  expect(await count).toBe(slices)
})

test('a connection to Redis outlasts a pause', async () => {
  const answer = pause(600).then(() => 'PONG')
  expect(await closeIfSilent({ isOpen: false }, answer, 400)).toBe('PONG')
})
