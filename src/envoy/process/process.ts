import { type ChildProcess, spawn } from 'node:child_process'
import { availableParallelism } from 'node:os'
import { createInterface } from 'node:readline'
import type { Writable } from 'node:stream'
import { withTimeout } from '../../common/clock.ts'
import type { Logger } from '../../telemetry/log.ts'

/**
 * A shell script that starts a watchdog and then execs Envoy, so that Envoy never outlives Limen. The watchdog reads
 * a pipe from Limen, which the kernel closes however Limen dies. If the pipe closes before a line arrives, the
 * watchdog kills Envoy and removes its folder.
 */
const WITH_WATCHDOG = `folder=$1; shift
(read -r _ <&3 || { kill -9 $$; rm -rf "$folder"; }) >/dev/null 2>&1 &
exec "$@" 3<&-`

/** How long streams on a replaced listener, such as WebSockets, may go on. */
const DRAIN_SECONDS = 24 * 3600
const MAX_LOGGED_LENGTH = 600
const ACCESS_LOG_FLUSH_MS = 500
const EXIT_TIMEOUT_MS = 2000

/** The lines go through Limen's log, so that they never interleave with its own, and suit a terminal. */
function relayAccess(line: string, log: Logger): void {
  try {
    const { level: _level, time: _time, msg, ...fields } = JSON.parse(line)
    log.info(fields, msg)
  } catch {
    log.warn({ source: 'envoy' }, 'a line of the access log could not be read')
  }
}

/** One run of Envoy. */
export class EnvoyProcess {
  readonly exited: Promise<string>
  /** Envoy's latest complaint, which explains a failed start or a refused update. */
  lastMessage = ''
  isRunning = true
  #isStopping = false
  readonly #child: ChildProcess

  constructor(binary: string, folder: string, bootstrap: string, log: Logger) {
    const args = [
      ...[
        '--config-path',
        bootstrap,
        '--disable-hot-restart',
        '--concurrency',
        String(availableParallelism()),
      ],
      ...['--drain-time-s', String(DRAIN_SECONDS), '--drain-strategy', 'immediate'],
      ...['--log-level', 'warning', '--log-format', '%l %v', '--log-format-escaped'],
      ...['--file-flush-interval-msec', String(ACCESS_LOG_FLUSH_MS)],
    ]
    // In its own process group, so that Ctrl-C reaches only Limen, which then drains it.
    const child = spawn('/bin/sh', ['-c', WITH_WATCHDOG, 'limen-watchdog', folder, binary, ...args], {
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
    })
    this.#child = child
    const watchdog = (child.stdio[3] as Writable).on('error', () => {})
    if (child.stderr) createInterface(child.stderr).on('line', (line) => this.#relay(line, log))
    if (child.stdout) createInterface(child.stdout).on('line', (line) => relayAccess(line, log))
    child.once('exit', () => watchdog.end('dismissed\n'))
    this.exited = new Promise((resolve) => {
      const finish = (how: string) => {
        this.isRunning = false
        resolve(how)
      }
      child.once('close', (code, signal) => finish(signal ?? `status ${code}`))
      child.once('error', (error) => finish(error.message))
    })
  }

  /** Lets Envoy write the end of its access log. */
  async stop(): Promise<void> {
    this.#isStopping = true
    this.#child.kill('SIGTERM')
    await withTimeout(EXIT_TIMEOUT_MS, this.exited, () => '')
    await this.kill()
  }

  async kill(): Promise<void> {
    this.#child.kill('SIGKILL')
    await this.exited
  }

  #relay(line: string, log: Logger): void {
    const [, level, text = line] = /^(warning|error|critical) (.*)/.exec(line) ?? []
    // Envoy quotes a refused resource whole, with its private keys and header values. Cut that out, keep the reason.
    const message = text
      .replace(/(\\n|\{).*(?=: Proto constraint)|\\n.*\\n/s, ' … ')
      .replace(/\\(['"])|\\n$/g, '$1')
      .slice(0, MAX_LOGGED_LENGTH)
      .trim()
    // Envoy would repeat this for each export, and Limen's own exporter says it once.
    if (!message || this.#isStopping || message.startsWith('OTLP HTTP exporter')) return
    this.lastMessage = message
    log[level === 'warning' ? 'warn' : 'error']({ source: 'envoy' }, message)
  }
}
