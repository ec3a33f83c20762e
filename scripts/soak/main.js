// Steady traffic and logins on loopback while one thing after another fails. See docs/performance.md.
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { Command } from 'commander'
import { markdownTable } from '../lib/markdown.js'
import { freePort, serveOnLoopback } from '../lib/processes.js'
import { startProvider } from '../lib/provider.js'
import { startPostgres, startRedis } from '../lib/stores.js'
import { causesOfFailures, causesOfLosses } from './causes.js'
import { FAULTS } from './faults.js'
import { Site } from './site.js'

const ROUTINE_LINES =
  /^.*"(decision|sign_in|sign_out|session_refreshed|token_issued|access|an open stream was ended)".*\n/gm
const CALM_MS = 2000
const CATCH_UP_MS = 300
/** Short enough that every session is refreshed several times in a run. */
const TOKEN_SECONDS = 60

const { cycles, only, tokenSeconds } = new Command('npm run soak --')
  .option('--cycles <count>', 'how often each fault happens', Number, 5)
  .option('--only <text>', 'cause only the faults whose name has this text', '')
  .option('--token-seconds <count>', 'shorter tokens make more refreshes meet a fault', Number, TOKEN_SECONDS)
  .parse()
  .opts()
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

const stores = [await startPostgres(), await startRedis()]
const settings = { LMDB: {}, PostgreSQL: stores[0].settings, Redis: stores[1].settings }
const newPorts = async () => ({
  port: await freePort(),
  second: await freePort(),
  forwardAuth: await freePort(),
})
const ports = [await newPorts(), await newPorts(), await newPorts()]
const provider = await startProvider({
  accounts: { get: (email) => ({ email }) },
  redirectUris: ports.map(({ port }) => `http://localhost:${port}/.pomerium/oauth2/callback`),
})
provider.behaviour.tokenSeconds = tokenSeconds
const upstream = await serveOnLoopback(
  createServer({ keepAliveTimeout: 0 }, ({ url }, response) =>
    response[url === '/events' ? 'write' : 'end']('hello'),
  ),
)

const sites = Object.entries(settings).map(
  ([name, store], index) => new Site(name, ports[index], { ...provider.settings, ...store }, upstream.port),
)
for (const site of sites) await site.start()

const faults = Object.entries(FAULTS).filter(([name]) => name.includes(only))
const outcomes = Object.fromEntries(faults.map(([name]) => [name, { slowestMs: 0, failed: 0, causes: [] }]))
const memory = []
let readAtMs = 0
for (let cycle = 1; cycle <= cycles; cycle++) {
  for (const [name, fault] of faults) {
    console.error(`soak: cycle ${cycle} of ${cycles}: ${name}`)
    await fault({ sites, stores, provider })
    const mendedAt = performance.now()
    await Promise.all(sites.map((site) => site.recovered()))
    outcomes[name].slowestMs = Math.max(outcomes[name].slowestMs, performance.now() - mendedAt)
    await sleep(CALM_MS)
    for (const site of sites) {
      const failures = site.failures.splice(0)
      outcomes[name].failed += failures.length
      outcomes[name].causes.push(...causesOfFailures(site, failures), ...causesOfLosses(site, readAtMs))
    }
    readAtMs = Date.now()
    // Reading the logs has held up the provider, and the next fault should not meet all that has queued there.
    await sleep(CATCH_UP_MS)
  }
  memory.push(sites.map((site) => Math.round(site.megabytes)))
}
const exits = await Promise.all(sites.map((site) => site.finish()))

const totals = sites.map(({ name, counts, lost }, index) => [
  name,
  ...[counts.requests, counts.logins, counts.streams, counts.wrongAllows, lost.size].map((count) =>
    count.toLocaleString('en'),
  ),
  memory.map((cycle) => cycle[index]).join(', '),
])
const recoveries = Object.entries(outcomes).map(([name, { slowestMs, failed }]) => [
  name,
  (slowestMs / 1000).toFixed(1),
  failed,
])
console.log(
  markdownTable(
    ['Store', 'Requests', 'Logins', 'Streams ended', 'Wrong allows', 'Lost sessions', 'MB after each cycle'],
    totals,
  ),
)
console.log(
  `\n${markdownTable(['Fault', 'Slowest recovery, s', 'Signed-in requests that failed'], recoveries)}`,
)

const tallies = Object.entries(outcomes).flatMap(([name, { causes }]) =>
  [...new Set(causes)].sort().map((cause) => [name, cause, causes.filter((each) => each === cause).length]),
)
console.log(`\n${markdownTable(['Fault', 'What went wrong', 'Times'], tallies)}`)

const harmed = sites.filter(
  ({ counts, lost }, index) => counts.wrongAllows > 0 || lost.size > 0 || exits[index] !== 0,
)
for (const { name, limen } of harmed) {
  console.error(`${name} failed:\n${limen.process.output.replace(ROUTINE_LINES, '')}`)
}
process.exit(harmed.length > 0 ? 1 : 0)
