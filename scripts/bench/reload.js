// How long a config of 10,000 routes takes to reload, as a sidecar and with Envoy. See docs/performance.md.
import { writeFileSync } from 'node:fs'
import { Command } from 'commander'
import { markdownTable } from '../lib/markdown.js'
import { openArena } from './arena.js'
import { manyRoutes } from './cases.js'
import { median, spread } from './report.js'

const ROUNDS = 9

const { against } = new Command('npm run bench:reload --')
  .option('--against <file>', "another release's dist/cli/main.js, to reload in turn with this one")
  .parse()
  .opts()
const arena = await openArena()
const { routes } = manyRoutes(arena)

async function secondsFor(work) {
  const began = performance.now()
  await work()
  return (performance.now() - began) / 1000
}

async function start(args, main) {
  const command = main && [process.execPath, main]
  const { limen } = await arena.prepare({ routes, log_level: 'info' }, { args, command })
  return { limen, startSeconds: await secondsFor(() => limen.start()), reloads: [] }
}

function reload(limen, round) {
  const added = { ...arena.route, prefix: `/new-${round}/` }
  const text = limen.configText({ ...limen.config, routes: [added, ...routes] })
  const hasReloaded = () => limen.logged('config reloaded').length >= round
  return secondsFor(() => {
    writeFileSync(limen.file, text)
    limen.process.signal('SIGHUP')
    return limen.process.until(hasReloaded, { intervalMs: 5, timeoutMs: 120_000 })
  })
}

const rows = []
for (const [label, args] of Object.entries({ Sidecar: ['--no-envoy'], Standalone: [] })) {
  const own = await start(args)
  const other = against && (await start(args, against))
  const contestants = other ? [own, other] : [own]
  for (let round = 1; round <= ROUNDS; round++) {
    for (const { limen, reloads } of contestants) reloads.push(await reload(limen, round))
  }
  for (const { limen } of contestants) await limen.stop()
  const ratios = other ? [spread(own.reloads.map((seconds, index) => seconds / other.reloads[index]))] : []
  rows.push([label, own.startSeconds.toFixed(2), median(own.reloads).toFixed(2), ...ratios])
}
const headings = [
  '10,000 routes',
  'Start, s',
  'Reload, s',
  ...(against ? ['Reload ÷ the other release'] : []),
]
console.log(markdownTable(headings, rows))
process.exit(0)
