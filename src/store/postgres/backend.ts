// The PostgreSQL backend. `keywords.ts` reads the connection string and `servers.ts` picks the server. One connection
// listens for changes; `pool.ts` has the others, which go to that same server.

import pg from 'pg'
import { describeError, errorCode, SetupError } from '../../common/errors.ts'
import { type Backend, type BackendOptions, isRefusal, StoreFault } from '../backend.ts'
import { type Entry, requireKnownFormat } from '../store.ts'
import { readKeywords } from './keywords.ts'
import { Pool } from './pool.ts'
import { prepareSchema } from './schema.ts'
import { Servers } from './servers.ts'

const CHANNEL = 'limen_changes'
/** SQLSTATEs for refused credentials, a missing database or schema, missing privileges, and a bad setting. */
const PERMANENT = /^(28...|3D000|3F000|42501|42704|22023)$/
const BAD_SETTING = /^(42704|22023)$/
const READ_ONLY = '25006'
const TOO_MANY_CONNECTIONS = '53300'
const NO_TABLE = '42P01'

const FIXES: Record<string, string> = {
  [READ_ONLY]: 'Connect to the primary. With several hosts, add target_session_attrs=read-write.',
  '42501': 'Grant its user SELECT, INSERT, UPDATE and DELETE on limen_records.',
  [NO_TABLE]: 'Restore its tables. If both are gone, Limen makes empty ones.',
  '53100': 'Free some space on its disk.',
  [TOO_MANY_CONNECTIONS]:
    'Raise max_connections, or set pool_max_conns. Each Limen process needs at least two.',
  '08P01': 'If a pooler refuses a setting, remove it from the connection string, and set it on the role.',
}

const statements = (table: string) => {
  const upsert = (values: string) => `INSERT INTO ${table} AS r ${values} ON CONFLICT (key) DO UPDATE
    SET value = excluded.value, version = excluded.version, expires_at_ms = excluded.expires_at_ms`
  return {
    read: `SELECT * FROM ${table} WHERE key = $1`,
    page: `SELECT * FROM ${table} WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3`,
    upsert: upsert('VALUES ($1, $2, $3, $4)'),
    extend: `${upsert('SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[], $4::bigint[])')}
      WHERE r.expires_at_ms < excluded.expires_at_ms`,
    update: `UPDATE ${table} SET value = $2, version = $3, expires_at_ms = $4
      WHERE key = $1 AND expires_at_ms > $5 AND version = $6`,
    delete: `DELETE FROM ${table}
      WHERE key = $1 AND expires_at_ms > $2 AND ($3::bigint IS NULL OR version = $3)`,
    sweep: `DELETE FROM ${table} WHERE key IN
      (SELECT key FROM ${table} WHERE expires_at_ms <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED)`,
    // Several statements in one message are one transaction.
    tryWrite: (key: string) => `${upsert(`VALUES (${key}, '', 0, 0)`)};
      DELETE FROM ${table} WHERE key = ${key}; SELECT pg_notify('${CHANNEL}', ${key})`,
  }
}

type Statements = ReturnType<typeof statements>

interface Row {
  key: string
  value: string
  version: string
  expires_at_ms: string
}

const toEntry = (row: Row): Entry => ({
  value: row.value,
  version: Number(row.version),
  expiresAtMs: Number(row.expires_at_ms),
})

/** An error that the server itself sent shows that it is within reach. */
const named = (error: unknown): unknown =>
  error instanceof pg.DatabaseError && !error.code?.startsWith('57P')
    ? new StoreFault(error.message, FIXES[error.code ?? ''] ?? "See PostgreSQL's own log.")
    : error

export function postgresBackend(text: string, { extraAuthorities, isTrial, warn }: BackendOptions): Backend {
  const keywords = readKeywords(text, process.env)
  const servers = new Servers(keywords, extraAuthorities)
  let current: { pool: Pool; server: string; sql: Statements; reconnect(): void } | undefined
  let whyUnconnected: unknown = new Error('it is not connected yet')

  async function run<T>(work: (pool: Pool, sql: Statements) => Promise<T>): Promise<T> {
    if (!current) throw whyUnconnected
    const { pool, sql, reconnect } = current
    return work(pool, sql).catch((error) => {
      // After a failover, the primary is at another host or behind the same name. Tables are made on connecting.
      if (errorCode(error) === READ_ONLY || errorCode(error) === NO_TABLE) reconnect()
      throw named(error)
    })
  }

  const query = (name: Exclude<keyof Statements, 'tryWrite'>, values: unknown[]) =>
    run((pool, sql) => pool.query<Row>(sql[name], values))

  const writeAndNotify = async (statement: (sql: Statements) => string, values: unknown[]) => {
    const notifying = (sql: Statements) =>
      `WITH changed AS (${statement(sql)} RETURNING key) SELECT pg_notify('${CHANNEL}', key) FROM changed`
    return (await run((pool, sql) => pool.query(notifying(sql), values))).rowCount === 1
  }

  async function subscribe(onChange: (key: string) => void, onLost: () => void) {
    const { client, config } = await servers.connect()
    const close = () => void client.end().catch(() => {})
    client.on('error', onLost).on('notification', ({ payload }) => onChange(payload ?? ''))
    try {
      const namesSearchPath = 'search_path' in keywords
      const { schema, format, isNew, isOffPath } = await prepareSchema(client, { isTrial, namesSearchPath })
      requireKnownFormat(format)
      // This fails on a standby, whose records may be out of date.
      await client.query(`LISTEN ${CHANNEL}`)
      if (isOffPath && !current) {
        warn(
          `Limen goes on using its tables in the schema ${schema}, which is not on search_path`,
          'To move them, stop Limen and run ALTER TABLE … SET SCHEMA on limen_format and limen_records.',
        )
      }
      const server = `${config.host} ${config.port} ${!!config.ssl}`
      if (current?.server !== server) void disconnect()
      const pool = current?.pool ?? new Pool(config)
      const reconnect = () => {
        if (current?.pool !== pool) return
        // Its connections still serve reads until the next subscription replaces them.
        current.server = ''
        onLost()
      }
      current = { pool, server, sql: statements(`${schema}.limen_records`), reconnect }
      return { ping: () => client.query(''), close, isUnprepared: isNew && isTrial }
    } catch (error) {
      close()
      servers.passOver()
      throw error
    }
  }

  async function disconnect(): Promise<void> {
    const pool = current?.pool
    current = undefined
    await pool?.close()
  }

  return {
    subscribe: (onChange, onLost) =>
      subscribe(onChange, onLost).catch((error) => {
        const fix = BAD_SETTING.test(errorCode(error) ?? '')
          ? 'Correct that parameter in databroker_storage_connection_string, or remove it if it is for another driver.'
          : 'Check databroker_storage_connection_string; its user must be able to create tables.'
        whyUnconnected = PERMANENT.test(errorCode(error) ?? '')
          ? new SetupError(`PostgreSQL refused Limen: ${describeError(error)}`, fix)
          : named(error)
        // Its records may be a standby's, or in a newer format. A server that is merely busy can still be read.
        if (isRefusal(whyUnconnected) && errorCode(error) !== TOO_MANY_CONNECTIONS) void disconnect()
        throw whyUnconnected
      }),
    // Sent on the listening connection, it would come back even through a pooler that drops all other notifications.
    announce: (key) => run((pool) => pool.queryAhead(`SELECT pg_notify('${CHANNEL}', $1)`, [key])),
    tryWrite: (key) => run((pool, sql) => pool.query(sql.tryWrite(pg.escapeLiteral(key)))),
    read: async (key) => (await query('read', [key])).rows.map(toEntry)[0],
    write(key, { value, version, expiresAtMs }, ifVersion, nowMs) {
      const record = [key, value, version, Math.ceil(expiresAtMs)]
      if (ifVersion === undefined) return writeAndNotify((sql) => sql.upsert, record)
      if (ifVersion === null) {
        return writeAndNotify((sql) => `${sql.upsert} WHERE r.expires_at_ms <= $5`, [...record, nowMs])
      }
      return writeAndNotify((sql) => sql.update, [...record, nowMs, ifVersion])
    },
    async extend(records) {
      await query('extend', [
        records.map(({ key }) => key),
        records.map(({ value }) => value),
        records.map(({ version }) => version),
        records.map(({ expiresAtMs }) => Math.ceil(expiresAtMs)),
      ])
    },
    remove: (key, ifVersion, nowMs) => writeAndNotify((sql) => sql.delete, [key, nowMs, ifVersion]),
    page: async (from, before, limit) =>
      (await query('page', [from, before, limit])).rows.map((row) => ({ key: row.key, entry: toEntry(row) })),
    sweep: async (nowMs, limit) => (await query('sweep', [nowMs, limit])).rowCount ?? 0,
    close: disconnect,
  }
}
