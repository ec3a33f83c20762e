import { spawn } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const running = new Set()
const folders = []

/** Ends what this process started, and removes its scratch folders. */
export function cleanUp() {
  for (const child of running) child.kill('SIGKILL')
  for (const folder of folders.splice(0)) rmSync(folder, { recursive: true, force: true, maxRetries: 5 })
}
process.on('exit', cleanUp)

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'limen-scratch-'))
  // PostgreSQL runs as another user when the caller is root.
  chmodSync(folder, 0o711)
  folders.push(folder)
  return folder
}

/** Polls until `condition` gives something truthy, and gives that. */
export async function eventually(
  condition,
  { timeoutMs = 30_000, intervalMs = 25, what = `${condition}` } = {},
) {
  for (const deadline = Date.now() + timeoutMs; ; await sleep(intervalMs)) {
    const result = await condition()
    if (result) return result
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}`)
  }
}

/** A child process whose output is kept. */
export function launch(command, args, { keptOutput = 4_000_000, ...options } = {}) {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options })
  running.add(child)
  const handle = {
    pid: child.pid,
    stdout: '',
    stderr: '',
    exited: once(child, 'close').then(([status, signal]) => {
      running.delete(child)
      return status ?? signal
    }),
    get output() {
      return handle.stdout + handle.stderr
    },
    get isRunning() {
      return running.has(child)
    },
    signal: (name) => child.kill(name),
    stop(name = 'SIGINT') {
      child.kill(name)
      return handle.exited
    },
    /** Like `eventually`, but gives up if the process ends, and then shows its output. */
    async until(condition, waiting) {
      const check = async () => {
        const wasRunning = handle.isRunning
        const result = await condition()
        if (!result && !wasRunning) throw new Error(`${command} ended early`)
        return result
      }
      return eventually(check, { what: `${condition}`, ...waiting }).catch((error) => {
        throw new Error(`${error.message}:\n${handle.output.slice(-4000)}`)
      })
    },
  }
  for (const stream of ['stdout', 'stderr']) {
    child[stream]?.setEncoding('utf8').on('data', (text) => {
      handle[stream] += text
      if (handle[stream].length <= 2 * keptOutput) return
      // Whole lines are kept, so that each can still be parsed.
      handle[stream] = handle[stream].slice(-keptOutput).replace(/^.*\n/, '')
    })
  }
  return handle
}

export async function runToEnd(command, args, options) {
  const child = launch(command, args, { keptOutput: Infinity, ...options })
  const status = await child.exited
  return { status, stdout: child.stdout, stderr: child.stderr }
}

/** The live children of a process, from /proc. */
export function childrenOf(pid) {
  const read = (child, file) => {
    try {
      return readFileSync(`/proc/${child}/${file}`, 'utf8')
    } catch {
      return ''
    }
  }
  return readdirSync('/proc')
    .filter((entry) => /^\d+$/.test(entry) && new RegExp(`\\) [^Z] ${pid} `).test(read(entry, 'stat')))
    .map((entry) => ({ pid: Number(entry), command: read(entry, 'cmdline').replaceAll('\0', ' ') }))
}

export async function acceptsConnections(port) {
  const socket = connect(port, '127.0.0.1')
  const connected = await once(socket, 'connect').catch(() => false)
  socket.destroy()
  return !!connected
}

export async function isFree(port) {
  const probe = createServer().listen(port, '127.0.0.1')
  const listening = await once(probe, 'listening').catch(() => false)
  await new Promise((resolve) => probe.close(resolve))
  return !!listening
}

const LANE_PORTS = 1500
let lastOffset = randomInt(LANE_PORTS)

/** Below the range that the kernel hands out, in a lane of its own for each test worker. */
export async function freePort() {
  const lane = 20_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 8) * LANE_PORTS
  for (;;) {
    const port = lane + (++lastOffset % LANE_PORTS)
    if (await isFree(port)) return port
  }
}

/** Listens on loopback. `stop` also ends open connections, and `start` listens again on the same port. */
export async function serveOnLoopback(server, wantedPort) {
  const port = wantedPort ?? (await freePort())
  const sockets = new Set()
  server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))))
  const start = () => once(server.listen(port, '127.0.0.1'), 'listening')
  await start()
  return {
    port,
    start,
    async stop() {
      const closed = new Promise((resolve) => server.close(resolve))
      for (const socket of sockets) socket.destroy()
      await closed
    },
  }
}
