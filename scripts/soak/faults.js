import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import pLimit from 'p-limit'

const OUTAGE_MS = 4000
const ABORTS = 3000

function abort({ port, good }) {
  return new Promise((resolve) => {
    const text = `GET / HTTP/1.1\r\nHost: localhost:${port}\r\nCookie: ${good[0]}\r\n\r\n`
    const socket = connect(port, '127.0.0.1', () => socket.write(text, () => socket.destroy()))
    socket.on('error', () => {}).on('close', resolve)
  })
}

async function outage(parts) {
  await Promise.all(parts.map((part) => part.stop()))
  await sleep(OUTAGE_MS)
  await Promise.all(parts.map((part) => part.start()))
}

async function kill(pids) {
  for (const pid of pids) process.kill(pid, 'SIGKILL')
  // Long enough for them to be gone, so that the old ones are not taken for recovered.
  await sleep(20)
}

let reloads = 0
const changed = () => ({ set_response_headers: { 'x-reload': String(++reloads) } })

/** Each does its harm, and settles when the cause is gone. */
export const FAULTS = {
  'Envoy is killed': ({ sites }) => kill(sites.map(({ limen }) => limen.envoyPid)),
  'A worker is killed': ({ sites }) => kill(sites.flatMap(({ limen }) => limen.workerPids)),
  'The store crashes for 4 s': ({ stores }) => outage(stores),
  'The provider is down for 4 s': ({ provider }) => outage([provider]),
  'The config reloads': ({ sites }) => Promise.all(sites.map(({ limen }) => limen.reconfigure(changed()))),
  async 'The disk is full for 4 s, during a reload'({ sites }) {
    const releases = sites.map((site) => site.fillDisk())
    for (const { limen } of sites) limen.writeConfig({ ...limen.config, ...changed() })
    await sleep(OUTAGE_MS)
    for (const release of releases) release()
  },
  '3,000 clients abort': ({ sites }) =>
    Promise.all(sites.map((site) => pLimit(100).map(Array(ABORTS).fill(site), abort))),
}
