import { randomUUID } from 'node:crypto'
import { connect, createServer } from 'node:net'
import { pipeline } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { scratchFolder, serveOnLoopback } from '../../scripts/lib/processes.js'
import { STORE_SERVERS } from '../../scripts/lib/stores.js'
import { UnavailableError } from '../../src/common/errors.ts'
import { Collection } from '../../src/store/collection.ts'
import { withLease } from '../../src/store/lease.ts'
import { NEVER } from '../../src/store/store.ts'
import { all } from '../support/all.ts'
import { makeCertificate } from '../support/certificates.ts'
import { open } from '../support/stores.ts'

describe.each(['memory', 'file', 'postgres', 'redis'])('the %s store', (type) => {
  let server
  beforeAll(async () => {
    server = await STORE_SERVERS[type]?.()
  })
  afterAll(() => server?.stop())

  const fresh = (clock) =>
    open(server?.settings ?? { databroker_storage_type: type, data_dir: scratchFolder() }, clock)
  /** Replicas, where the store allows them. */
  const several = async (count) =>
    server ? Promise.all(Array.from({ length: count }, () => fresh())) : Array(count).fill(await fresh())

  test('replicas that start together on an empty store all work', async () => {
    const stores = await several(6)
    const key = randomUUID()
    await stores[0].put(key, 'first', NEVER)
    for (const store of stores)
      expect([!store.whyNotReady(), (await store.get(key)).value]).toEqual([true, 'first'])
  })

  test.each(['', "'); DROP TABLE limen_records; -- $1 \\ \r\n 李 😀", 'x'.repeat(400_000)])(
    'keeps any text (%#)',
    async (value) => {
      const [store, key] = [await fresh(), randomUUID()]
      const version = await store.put(key, value, NEVER)
      expect(await store.get(key)).toEqual({ value, version, expiresAtMs: NEVER })
      expect([await store.delete(key), await store.delete(key), await store.get(key)]).toEqual([
        true,
        false,
        undefined,
      ])
    },
  )

  test('writes and deletes only when the precondition holds', async () => {
    const [store, key] = [await fresh(), randomUUID()]
    const first = await store.put(key, 'a', NEVER, null)
    expect([await store.put(key, 'b', NEVER, null), await store.put(key, 'b', NEVER, first + 1)]).toEqual([
      undefined,
      undefined,
    ])
    const second = await store.put(key, 'c', NEVER, first)
    expect([
      await store.delete(key, first),
      (await store.get(key)).value,
      await store.delete(key, second),
    ]).toEqual([false, 'c', true])
    expect(await store.put(key, 'revived', NEVER, second)).toBeUndefined()
  })

  test('knows without waiting whether a record that was read has changed', async () => {
    const [writer, reader] = await several(2)
    const key = randomUUID()
    const version = await writer.put(key, 'a', NEVER)
    await expect.poll(async () => (await reader.get(key)) && reader.isCurrent(key, version)).toBe(true)
    await writer.put(key, 'a', NEVER)
    await expect.poll(() => reader.isCurrent(key, version)).toBe(false)
  })

  test('an expired record is absent, and a sweep removes it alone', async () => {
    let offsetMs = 0
    const store = await fresh(() => Date.now() + offsetMs)
    const soon = Date.now() + 60_000
    const version = await store.put('expiry/a', 'a', soon)
    await Promise.all([store.put('expiry/b', 'b', soon), store.put('expiry/kept', 'kept', soon)])
    await store.put('expiry/kept', 'kept', NEVER)
    await store.get('expiry/a')
    offsetMs = 61_000
    expect([await store.get('expiry/a'), await store.put('expiry/a', 'late', NEVER, version)]).toEqual([
      undefined,
      undefined,
    ])
    expect(await store.put('expiry/b', 'again', NEVER, null)).toBeDefined()
    expect([await store.sweep(), await store.sweep()]).toEqual([1, 0])
    expect((await all(store.scan('expiry/'))).map(({ value }) => value)).toEqual(['again', 'kept'])
  })

  test('lists exactly the keys with a prefix, in order, over several pages', async () => {
    const store = await fresh()
    const keys = Array.from({ length: 1100 }, (_, index) => `list_%/${String(index).padStart(4, '0')}`)
    const unwritten = [...keys, 'list_%', 'list_%0', 'listx%/a'].reverse()
    while (unwritten.length > 0)
      await Promise.all(unwritten.splice(0, 20).map((key) => store.put(key, key, NEVER)))
    expect((await all(store.scan('list_%/'))).map(({ key }) => key)).toEqual(keys)
  })

  test('extends records in bulk, and never shortens one', async () => {
    const [store, prefix, soon] = [await fresh(), `${randomUUID()}/`, Date.now() + 60_000]
    await Promise.all([store.put(`${prefix}a`, 'old', NEVER), store.put(`${prefix}b`, 'old', soon)])
    await store.extend([...'abc'].map((id) => ({ key: prefix + id, value: 'new', expiresAtMs: soon + 1 })))
    expect((await all(store.scan(prefix))).map(({ value }) => value)).toEqual(['old', 'new', 'new'])
    expect(await store.get(`${prefix}b`, true)).toMatchObject({ expiresAtMs: soon + 1 })
  })

  test('under a race, one caller creates, no update is lost, and one holds a lease', async () => {
    const stores = await several(4)
    const race = (act) => Promise.all(Array.from({ length: 16 }, (_, index) => act(stores[index % 4])))
    const counters = (store) => new Collection(store, 'counter', () => NEVER)
    expect((await race((store) => counters(store).create('one', { count: 0 }))).filter(Boolean)).toHaveLength(
      1,
    )
    await race((store) => counters(store).update('one', ({ count }) => ({ count: count + 1 })))
    expect(await counters(stores[0]).get('one', true)).toEqual({ count: 16 })

    let refused = 0
    const hold = async () => {
      while (refused < 15) await sleep(10)
      return 'held'
    }
    const holders = await race((store) => withLease(store, Date.now, 'work', hold).finally(() => refused++))
    expect([holders.filter(Boolean), await withLease(stores[1], Date.now, 'work', hold)]).toEqual([
      ['held'],
      'held',
    ])
  })

  test('a live holder keeps a lease that it could not renew for a while, as in an outage', async () => {
    let skippedMs = 0
    const clock = () => Date.now() + skippedMs
    const [store, name] = [await fresh(clock), randomUUID()]
    const contend = () => {
      skippedMs = 60_000
      return withLease(store, clock, name, async () => 'taken')
    }
    expect(await withLease(store, clock, name, async () => (await contend()) ?? 'kept')).toBe('kept')
  })

  test("one replica's change reaches another's cache, whether it had the record or knew it absent", async () => {
    const [writer, reader] = await several(2)
    const key = randomUUID()
    for (const value of ['first', 'second', undefined]) {
      await reader.get(key)
      await (value ? writer.put(key, value, NEVER) : writer.delete(key))
      await expect.poll(async () => (await reader.get(key))?.value).toBe(value)
    }
  })
})

describe.each(['postgres', 'redis'])('the connection to %s', (type) => {
  async function started(options) {
    const server = await STORE_SERVERS[type](options)
    onTestFinished(server.stop)
    return server
  }

  test('a warm read makes no round trip, but does once the subscription has gone silent', async () => {
    const server = await started()
    let sent = ''
    const sockets = []
    const relay = await serveOnLoopback(
      createServer((client) => {
        sockets.push(client)
        client.on('data', (bytes) => {
          sent += bytes
          client.subscribes ||= /LISTEN|subscribe/i.test(bytes)
        })
        pipeline(client, connect(server.port, '127.0.0.1'), client, () => {})
      }),
    )
    onTestFinished(relay.stop)
    // Written first, since its notification could otherwise arrive between the reads.
    await (await open(server.settings)).put('warm-key', 'old', NEVER)
    const frozenMs = Date.now()
    let passedMs = 0
    const store = await open(
      {
        ...server.settings,
        databroker_storage_connection_string: server.url.replace(server.port, relay.port),
      },
      () => frozenMs + passedMs,
    )
    for (let read = 0; read < 100; read++) await Promise.all([store.get('warm-key'), store.get('absent-key')])
    expect([sent.match(/warm-key/g).length, sent.match(/absent-key/g).length]).toEqual([1, 1])

    // Nothing more from the server reaches the subscriber.
    sockets.find(({ subscribes }) => subscribes).cork()
    const notReady = expect
      .poll(() => store.whyNotReady(), { interval: 10 })
      .toBeDefined()
      .then(() => true)
    await sleep(300)
    passedMs = 1000
    for (const _ of [1, 2]) await store.get('warm-key')
    expect([sent.match(/warm-key/g).length, await notReady]).toEqual([3, true])
  })

  test('TLS is verified against certificate_authority', async () => {
    const authority = await makeCertificate()
    const { settings } = await started({
      tls: (await makeCertificate({ names: ['localhost'], issuer: authority })).pair,
    })
    expect(
      await (await open({ ...settings, certificate_authority: authority.cert })).put('a', 'b', NEVER),
    ).toBeDefined()
    await expect((await open(settings)).get('a')).rejects.toBeInstanceOf(UnavailableError)
  })

  if (type === 'postgres') {
    test('reads that hold every connection do not turn the cache off', async () => {
      const { settings, url } = await started()
      const [store, client] = [await open(settings), new pg.Client(url)]
      await store.put('warm', 'value', NEVER)
      await sleep(500)
      await store.get('warm')
      await client.connect()
      onTestFinished(() => client.end())
      await client.query('BEGIN; LOCK TABLE limen_records')
      await Promise.allSettled(Array.from({ length: 30 }, (_, index) => store.get(`cold-${index}`)))
      await expect.poll(() => store.get('warm'), { timeout: 2000 }).toMatchObject({ value: 'value' })
    })
  }
})
