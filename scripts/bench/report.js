import { cpus, totalmem } from 'node:os'
import { markdownTable } from '../lib/markdown.js'
import { LABELS } from './cases.js'

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2
}

const whole = (value) => Math.round(value).toLocaleString('en')
export const spread = (values) =>
  `${median(values).toFixed(2)} (${Math.min(...values).toFixed(2)}–${Math.max(...values).toFixed(2)})`

const ratio = (name, base, figure) => (round) =>
  round[name] && round[base] && round[name][figure] / round[base][figure]
const addedLatency = (round, name) => round[name].p50Alone - round.envoy.p50Alone

/** A label, the limit (a negative one is a minimum), and the figure within one round. */
const TARGETS = [
  ['gRPC: CPU ÷ floor', 1.4, ratio('limen', 'floor', 'cpu')],
  ['gRPC: CPU with the decision log ÷ floor', 1.7, ratio('logging', 'floor', 'cpu')],
  ['gRPC: resident memory ÷ floor', 1.05, ratio('limen', 'floor', 'memory')],
  ['Standalone: requests/s ÷ floor, short requests', -0.95, ratio('short', 'shortFloor', 'rate')],
  ['HTTP: CPU ÷ oauth2-proxy', 0.45, ratio('http', 'oauth2-proxy', 'cpu')],
  ['HTTP: requests/s ÷ oauth2-proxy', -1.1, ratio('http', 'oauth2-proxy', 'rate')],
  ['HTTP: resident memory ÷ floor', 0.85, ratio('http', 'floor', 'memory')],
  ['CPU with 20,000 active sessions ÷ 200', 1.5, ratio('active', 'limen', 'cpu')],
  [
    'Added p50 on one connection ÷ floor',
    1.25,
    (round) => addedLatency(round, 'limen') / addedLatency(round, 'floor'),
  ],
  ['CPU on PostgreSQL ÷ LMDB', 1.1, ratio('postgres', 'limen', 'cpu')],
  ['CPU on Redis ÷ LMDB', 1.1, ratio('redis', 'limen', 'cpu')],
  ['CPU with 10,000 routes ÷ one', 1.2, ratio('routes', 'limen', 'cpu')],
  ['CPU with 10,000 routes matched by Limen ÷ one', 1.2, ratio('matching', 'limen', 'cpu')],
  ['CPU with 100,000 sessions ÷ 200', 1.2, ratio('stored', 'limen', 'cpu')],
  ['CPU with 10,000 emails ÷ one domain', 1.2, ratio('emails', 'limen', 'cpu')],
  ['CPU per anonymous redirect ÷ floor', 2.5, ratio('anonymous', 'floor', 'cpu')],
  ['CPU per forged cookie ÷ floor', 2.5, ratio('forged', 'floor', 'cpu')],
  ['Start to ready ÷ floor', 4, ({ start }) => start.sidecar / start.floor],
  ['Start to ready ÷ floor, each with its Envoy', 4, ({ start }) => start.standalone / start.floorWithEnvoy],
]

/** Each round maps a case's name to its figures. Ratios are taken within a round, then summarised. */
export function report(rounds, endurance) {
  const middle = (name, figure) => median(rounds.map((round) => round[name][figure]))
  const cases = Object.keys(LABELS).filter((name) => rounds[0][name])
  const figures = cases.map((name) => {
    const own =
      name === 'envoy'
        ? ['', '', '']
        : [
            whole(middle(name, 'cpu')),
            spread(rounds.map(ratio(name, /^short/.test(name) ? 'shortFloor' : 'floor', 'cpu'))),
            whole(middle(name, 'memory')),
          ]
    return [
      LABELS[name],
      whole(middle(name, 'rate')),
      ...['p50', 'p99'].map((figure) => (middle(name, figure) / 1000).toFixed(1)),
      ...own,
      middle(name, 'envoyCpu') ? whole(middle(name, 'envoyCpu')) : '',
    ]
  })
  const targets = TARGETS.filter(([, , figure]) => figure(rounds[0])).map(([label, limit, figure]) => {
    const values = rounds.map(figure)
    const holds = limit < 0 ? median(values) >= -limit : median(values) <= limit
    return [label, spread(values), limit < 0 ? `≥ ${-limit}` : `≤ ${limit}`, holds ? 'yes' : '**no**']
  })
  const memory = Object.entries(endurance).map(([name, { before, after, requests }]) => [
    LABELS[name],
    whole(before),
    whole(requests),
    whole(after),
  ])
  const starts = Object.keys(rounds[0].start).map((name) => `${name} ${whole(middle('start', name))} ms`)
  const latencies = ['envoy', 'floor', 'limen'].map(
    (name) => `${LABELS[name]} ${whole(middle(name, 'p50Alone'))} µs`,
  )

  return [
    `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}; medians of ${rounds.length} rounds, with their range.`,
    markdownTable(
      ['Case', 'Requests/s', 'p50 ms', 'p99 ms', 'CPU µs', 'CPU ÷ floor', 'Resident MB', "Envoy's CPU µs"],
      figures,
    ),
    markdownTable(['Ratio', 'Measured', 'Target', 'Holds'], targets),
    markdownTable(['Memory', 'MB after the rounds', 'Further requests', 'MB after those'], memory),
    `p50 on one connection: ${latencies.join(', ')}.\nStart to ready: ${starts.join(', ')}.`,
  ].join('\n\n')
}
