// The cache in front of a shared store, on a backend whose every answer and announcement the test controls.

import { test as sequential } from 'vitest'
import { StoreFault } from '../../src/store/backend.ts'
import { SharedStore } from '../../src/store/shared.ts'
import { NEVER } from '../../src/store/store.ts'

/** These mostly wait for the store's own timers. */
const test = sequential.concurrent

async function scripted(onTestFinished) {
  const server = {
    value: 'old',
    open: 0,
    reads: 0,
    probes: 0,
    pings: 0,
    writes: 0,
    delivers: true,
    skippedMs: 0,
    errors: [],
    fixes: [],
  }
  const backend = {
    async subscribe(onChange, onLost) {
      server.open++
      Object.assign(server, { onChange, onLost, announce: (key) => server.delivers && onChange(key) })
      return { ping: async () => server.pings++, close: () => server.open-- }
    },
    async announce(key) {
      server.probes++
      await server.onProbe?.()
      server.announce(key)
    },
    async tryWrite(key) {
      server.writes++
      if (server.writeFault) throw server.writeFault
      server.announce(key)
    },
    async read() {
      const entry = { value: server.value, version: ++server.reads, expiresAtMs: NEVER }
      await server.delay
      return entry
    },
    close: async () => {},
  }
  const log = {
    info() {},
    error({ fix }, message) {
      server.errors.push(message)
      server.fixes.push(fix)
    },
  }
  const store = new SharedStore(backend, {
    clock: () => Date.now() + server.skippedMs,
    log,
    outageGraceMs: 0,
  })
  await store.start()
  onTestFinished(() => store.close())
  return { server, store, read: async () => (await store.get('key')).value }
}

test('a read that raced a change is not cached', async ({ expect, onTestFinished }) => {
  const { server, read } = await scripted(onTestFinished)
  let answer
  server.delay = new Promise((resolve) => {
    answer = resolve
  })
  const racing = read()
  server.value = 'new'
  server.announce('key')
  answer()
  expect([await racing, await read()]).toEqual(['old', 'new'])
})

test('when announcements stop arriving, the cache is not used, and the log says why once', async ({
  expect,
  onTestFinished,
}) => {
  const { server, store, read } = await scripted(onTestFinished)
  await read()
  Object.assign(server, { delivers: false, value: 'new', skippedMs: 700 })
  expect(await read()).toBe('new')
  await expect.poll(() => store.whyNotReady()).toBeDefined()
  const probes = server.probes
  await expect.poll(() => server.probes).toBeGreaterThan(probes + 2)
  expect([server.errors, server.open <= 1]).toEqual([
    [expect.stringContaining('does not deliver its notifications')],
    true,
  ])

  // What was read meanwhile may have changed unannounced.
  await read()
  Object.assign(server, { delivers: true, value: 'newer' })
  await expect.poll(() => !store.whyNotReady()).toBe(true)
  expect(await read()).toBe('newer')
})

test('a replica with nothing cached mostly pings, and trusts no new read before a probe has come back', async ({
  expect,
  onTestFinished,
}) => {
  const { server, store, read } = await scripted(onTestFinished)
  server.skippedMs = 30_000
  await expect.poll(() => server.pings).toBeGreaterThan(4)
  expect([server.probes < server.pings, !store.whyNotReady()]).toEqual([true, true])
  Object.assign(server, { delivers: false, skippedMs: 30_700 })
  await read()
  server.value = 'new'
  expect(await read()).toBe('new')
})

test('an idle replica still notices that announcements have stopped', async ({ expect, onTestFinished }) => {
  const { server, store } = await scripted(onTestFinished)
  Object.assign(server, { skippedMs: 30_000, delivers: false })
  await expect.poll(() => server.errors).toHaveLength(1)
  expect(!store.whyNotReady()).toBe(false)
})

test("another replica's probe proves nothing", async ({ expect, onTestFinished }) => {
  const { server } = await scripted(onTestFinished)
  Object.assign(server, { delivers: false, onProbe: () => server.onChange('probe/of-another') })
  await expect.poll(() => server.errors).toHaveLength(1)
})

test('a probe that comes back late vouches only for the time when it was sent', async ({
  expect,
  onTestFinished,
}) => {
  const { server, read } = await scripted(onTestFinished)
  await read()
  server.onProbe = () => {
    server.skippedMs += 700
  }
  await expect.poll(() => server.skippedMs).toBeGreaterThan(0)
  server.value = 'new'
  expect(await read()).toBe('new')
})

test('the cache is not used from the moment that the subscription is lost', async ({
  expect,
  onTestFinished,
}) => {
  const { server, read } = await scripted(onTestFinished)
  await read()
  server.onLost()
  server.value = 'new'
  expect(await read()).toBe('new')
})

test('a store that refuses writes is not ready and says why, but its cache stays in use', async ({
  expect,
  onTestFinished,
}) => {
  const { server, store, read } = await scripted(onTestFinished)
  await read()
  server.writeFault = new StoreFault('OOM', 'Raise it.')
  await expect.poll(() => store.whyNotReady()).toBe('the session store cannot serve Limen: OOM')
  server.value = 'unannounced'
  await expect.poll(() => server.writes).toBeGreaterThan(2)
  expect([await read(), server.errors]).toEqual(['old', ['the session store cannot serve Limen']])
  server.writeFault = undefined
  await expect.poll(() => store.whyNotReady()).toBeUndefined()
})

test('a store that is slow to answer is not ready, before any call has failed', async ({
  expect,
  onTestFinished,
}) => {
  const { server, store } = await scripted(onTestFinished)
  let answer
  server.onProbe = () =>
    new Promise((resolve) => {
      answer = resolve
    })
  await expect.poll(() => store.whyNotReady(), { interval: 10 }).toBe('the session store does not answer')
  server.onProbe = undefined
  answer()
  await expect.poll(() => store.whyNotReady()).toBeUndefined()
})

test('a store that is out of reach is logged with a fix', async ({ expect, onTestFinished }) => {
  const { server } = await scripted(onTestFinished)
  server.onProbe = () => Promise.reject(new Error('connect ECONNREFUSED'))
  await expect.poll(() => server.fixes).toEqual([expect.stringContaining('Check that it is running')])
})
