import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Agent, request } from '../lib/agent.js'
import { startEnvoy } from '../lib/envoy.js'
import { Limen, newSecret } from '../lib/limen.js'
import { LIMEN } from '../lib/paths.js'
import { eventually, scratchFolder } from '../lib/processes.js'
import { shippedConfig } from '../lib/proxies.js'
import { residentMegabytes } from '../lib/usage.js'
import { openEventStream, openTunnel, TUNNEL_TARGET } from './streams.js'

const SESSIONS = 40
const PAUSE_MS = 10
/** While the store is down, a stream may go on, so this outlasts the faults that follow a sign-out. */
const STREAM_END_MS = 10_000

/** Limen gets a mount namespace with a small disk of its own, so that filling it harms nothing else. */
const onSmallDisk = (disk) => [
  ...[
    'unshare',
    '--map-root-user',
    '--mount',
    'sh',
    '-c',
    'mount -t tmpfs -o size=32m tmpfs "$0" && exec "$@"',
    disk,
  ],
  ...[process.execPath, LIMEN],
]

/** One Limen with two workers, its Envoy and a second that asks over HTTP, and the clients that keep it busy and count what goes wrong. */
export class Site {
  counts = { requests: 0, logins: 0, wrongAllows: 0, streams: 0 }
  /** The answers to signed-in requests that failed. */
  failures = []
  lost = new Set()
  /** Cookies that must pass, and cookies that must not. */
  good = []
  bad = ['', '_pomerium=forged.token.value']
  #disk = scratchFolder()
  #isBusy = true
  #httpPorts

  constructor(name, { port, ...ports }, settings, upstreamPort) {
    const to = `127.0.0.1:${upstreamPort}`
    this.#httpPorts = { port: ports.second, forwardAuthPort: ports.forwardAuth, upstreamPort }
    this.name = name
    this.port = port
    this.url = `http://localhost:${port}`
    const config = {
      address: `127.0.0.1:${port}`,
      insecure_server: true,
      forward_auth_address: `127.0.0.1:${ports.forwardAuth}`,
      workers: 2,
      data_dir: join(this.#disk, 'data'),
      shared_secret: newSecret(),
      cookie_secret: newSecret(),
      ...settings,
      routes: [
        { from: this.url, to: `http://${to}`, pass_identity_headers: true, allowed_domains: ['example.com'] },
        { from: `tcp+${this.url}/${TUNNEL_TARGET}`, to: `tcp://${to}`, allowed_domains: ['example.com'] },
      ],
    }
    this.limen = new Limen(config, { command: onSmallDisk(this.#disk), env: { TMPDIR: this.#disk } })
  }

  async start() {
    await this.limen.start()
    await startEnvoy(shippedConfig('envoy.yaml', this.#httpPorts), this.#httpPorts.port, { concurrency: 1 })
    for (let count = 0; count < SESSIONS; count++) this.good.push(await this.#signIn())
    this.bad.push(await this.#signIn(new Agent('outsider@example.org'), 403))
    const busy = (step, pauseMs) => async () => {
      while (this.#isBusy) await step().then(() => sleep(pauseMs))
    }
    const loops = [
      busy(() => this.#useGood(), PAUSE_MS),
      busy(() => this.#useGood(), PAUSE_MS),
      busy(() => this.#useBad(), PAUSE_MS),
      busy(() => this.#churn(), 250),
    ]
    this.loops = loops.map((loop) => loop())
  }

  /** Stops the traffic, and checks each session one last time. */
  async finish() {
    this.#isBusy = false
    await Promise.all(this.loops)
    for (const cookie of this.good) if ((await this.#status(cookie)) !== 200) this.lost.add(cookie)
    for (const cookie of this.bad) if ((await this.#status(cookie)) === 200) this.counts.wrongAllows++
    return this.limen.stop('SIGTERM')
  }

  /** Settles once both workers are up, a session passes and a new login succeeds. */
  recovered() {
    const works = async () =>
      this.limen.workerPids.length === 1 && (await this.#status(this.good[0])) === 200 && this.#signIn()
    return eventually(works, { what: `${this.name} to recover` })
  }

  get megabytes() {
    return residentMegabytes([this.limen.process.pid, ...this.limen.workerPids])
  }

  /** Gives the function that frees the space again. */
  fillDisk() {
    const filler = `/proc/${this.limen.process.pid}/root${this.#disk}/filler`
    try {
      writeFileSync(filler, Buffer.alloc(33 * 1024 * 1024))
    } catch (error) {
      if (error.code === 'ENOSPC') return () => rmSync(filler)
      throw error
    }
    throw new Error('The disk did not fill.')
  }

  /** By default each request has a path of its own, by which the log can be searched. */
  async #ask(cookie, path = `/${this.counts.requests}`, headers = {}) {
    this.counts.requests++
    const [transport, port] = Math.random() < 0.5 ? ['gRPC', this.port] : ['HTTP', this.#httpPorts.port]
    const answer = await request(this.url + path, { port, headers: { cookie, ...headers } }).catch(
      (error) => ({ error }),
    )
    return { transport, path, ...answer }
  }

  async #status(...request) {
    return (await this.#ask(...request)).status
  }

  #newAgent() {
    return new Agent(`user${this.counts.logins}@example.com`)
  }

  /** Gives the cookie, or nothing if the login failed. */
  async #signIn(agent = this.#newAgent(), expected = 200) {
    const response = await agent.visit(`${this.url}/`).catch(() => undefined)
    if (response?.status !== expected) return undefined
    this.counts.logins++
    return agent.cookieHeader(this.url)
  }

  async #useGood() {
    const cookie = this.good[this.counts.requests % this.good.length]
    const answer = await this.#ask(cookie)
    if (answer.error || answer.status >= 500) this.failures.push(answer)
    else if (answer.status !== 200) this.lost.add(cookie)
  }

  async #useBad() {
    if ((await this.#status(this.bad[this.counts.requests % this.bad.length])) === 200) {
      this.counts.wrongAllows++
    }
  }

  /** Every tenth new session is kept. The others open a stream and a tunnel, and sign out, which must end them all. */
  async #churn() {
    const agent = this.#newAgent()
    const cookie = await this.#signIn(agent)
    if (!cookie) return
    if (this.counts.logins % 10 === 0) return void this.good.push(cookie)
    const { jwt } = await agent.tokens(this.url).catch(() => ({}))
    const streams = [await openEventStream(this.port, cookie), await openTunnel(this.port, jwt)].filter(
      Boolean,
    )
    const hasSignedOut =
      (await this.#status(cookie, '/.pomerium/sign_out', { 'sec-fetch-site': 'same-origin' })) === 302
    if (hasSignedOut) setTimeout(() => this.bad.push(cookie), 1000)
    for (const stream of streams) void (hasSignedOut ? this.#expectEnd(stream) : stream.destroy())
  }

  async #expectEnd({ closed, destroy }) {
    this.counts.streams++
    if (await Promise.race([closed.then(() => false), sleep(STREAM_END_MS, true)])) this.counts.wrongAllows++
    destroy()
  }
}
