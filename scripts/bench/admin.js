// What the session commands cost on a small store and on a large one. See docs/performance.md.
import { randomBytes, randomUUID } from 'node:crypto'
import { Command } from 'commander'
import { loadConfig } from '../../build/config/load.js'
import { digest } from '../../build/crypto/keys.js'
import { openConfiguredStore } from '../../build/server/dependencies.js'
import { Limen, newSecret } from '../lib/limen.js'
import { markdownTable } from '../lib/markdown.js'
import { LIMEN } from '../lib/paths.js'
import { runToEnd } from '../lib/processes.js'
import { startPostgres, startRedis } from '../lib/stores.js'

const SMALL = 100
const BATCH = 2000
const SERVERS = {
  file: () => ({}),
  postgres: startPostgres,
  redis: () => startRedis({ flags: '--appendonly no' }),
}

const { sessions, stores } = new Command('npm run bench:admin --')
  .option('--sessions <count>', 'the size of the large store', Number, 1_000_000)
  .option('--stores <names...>', 'the stores to try', Object.keys(SERVERS))
  .parse()
  .opts()
setTimeout(() => process.exit(1), 3_600_000).unref()
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

/** A session and its one link, as release 0.1.0 stored them. */
function recordsOf(number) {
  const [id, nowMs, sub] = [randomUUID(), Date.now(), `subject-${number}`]
  const expiresAtMs = nowMs + 86_400_000
  const claims = {
    sub,
    iss: 'https://idp.example.com',
    email: `user${number}@example.com`,
    groups: ['staff'],
  }
  const times = { createdAtMs: nowMs, lastSeenAtMs: nowMs, expiresAtMs, refreshAtMs: expiresAtMs }
  const sealedTokens = randomBytes(750).toString('base64url')
  const session = {
    id,
    idpId: 'none',
    claims,
    sealedTokens,
    ...times,
    hasRefreshToken: true,
    refreshes: 0,
    failures: 0,
    deviceIds: [],
    chains: {},
  }
  return [
    { key: `session/${id}`, value: JSON.stringify(session), expiresAtMs },
    {
      key: `session-link/sub/${digest(sub)}/${id}`,
      value: JSON.stringify({ sessionId: id, expiresAtMs }),
      expiresAtMs,
    },
  ]
}

/** Gives the id of the last session. */
async function fill(limen, from, to) {
  const { config } = loadConfig({ file: limen.file, environment: {}, purpose: 'sidecar' })
  const store = await openConfiguredStore(config, console)
  let records
  for (let start = from; start < to; start += BATCH) {
    records = Array.from({ length: Math.min(BATCH, to - start) }, (_, index) =>
      recordsOf(start + index),
    ).flat()
    await store.extend(records)
  }
  await store.close()
  return JSON.parse(records.at(-1).value).sessionId
}

async function measure(limen, ...args) {
  const script = 'command time -f "%e %M" "$@" > /dev/null'
  const { status, stderr } = await runToEnd('sh', [
    '-c',
    script,
    'sh',
    process.execPath,
    LIMEN,
    'sessions',
    ...args,
    '-c',
    limen.file,
  ])
  if (status !== 0) throw new Error(stderr)
  const [seconds, kilobytes] = stderr.trim().split('\n').at(-1).split(' ').map(Number)
  return { seconds, megabytes: Math.round(kilobytes / 1024) }
}

async function round(limen, from, to) {
  const id = await fill(limen, from, to)
  return {
    '`index`, once': await measure(limen, 'index'),
    '`revoke ID`': await measure(limen, 'revoke', id),
    '`revoke --user ID`': await measure(limen, 'revoke', '--user', `subject-${to - 2}`),
    '`revoke --user EMAIL`': await measure(limen, 'revoke', '--user', `user${to - 3}@example.com`),
    '`list --json`': await measure(limen, 'list', '--json'),
  }
}

const rows = []
for (const name of stores) {
  const server = await SERVERS[name]()
  const limen = new Limen({
    ...server.settings,
    shared_secret: newSecret(),
    cookie_secret: newSecret(),
    routes: [],
  })
  const [small, large] = [await round(limen, 0, SMALL), await round(limen, SMALL, sessions)]
  for (const [command, { seconds, megabytes }] of Object.entries(large)) {
    const ratios = [seconds / small[command].seconds, megabytes / small[command].megabytes].map((ratio) =>
      ratio.toFixed(1),
    )
    rows.push([name, command, seconds.toFixed(1), ratios[0], megabytes, ratios[1]])
  }
  await server.stop?.()
}
console.log(
  markdownTable(
    ['Store', 'Command', 'Seconds', `÷ ${SMALL} sessions`, 'Peak MB', `÷ ${SMALL} sessions`],
    rows,
  ),
)
