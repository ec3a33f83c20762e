// `envoy/process` runs Limen's own Envoy. Start with `EnvoySupervisor` below. `binary.ts` finds or installs Envoy,
// `process.ts` starts it, `xds.ts` writes the config files that it watches, and `admin.ts` reads from its admin
// interface whether it accepted them.

import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { MINUTE_MS, SECOND_MS } from '../../common/clock.ts'
import { describeError, errorFields, SetupError } from '../../common/errors.ts'
import { availableBytes } from '../../common/memory.ts'
import type { Logger } from '../../telemetry/log.ts'
import { MAIN_LISTENER } from '../config/listeners.ts'
import { type Resources, watchingBootstrap } from '../config/resources.ts'
import { EnvoyAdmin, until } from './admin.ts'
import { restoreFolder } from './folder.ts'
import { EnvoyProcess } from './process.ts'
import { XdsFiles } from './xds.ts'

const START_TIMEOUT_MS = 3 * MINUTE_MS
/** An upstream whose name does not resolve must not hold up the rest of a reload. */
const WARMING_TIMEOUT_MS = SECOND_MS
const UPDATE_TIMEOUT_MS = MINUTE_MS
/** Requests that were routed before a reload may still be in their check, and need their old cluster. */
const OLD_CLUSTER_LINGER_MS = 30 * SECOND_MS
/** Envoy's share of the machine's or the container's memory. Near it, Envoy sheds load rather than be killed. */
const HEAP_SHARE = 0.5
/** A busy client is told to reconnect in the answer to its next request, which closing its connection would fail. */
const LAST_REQUEST_MS = SECOND_MS
const FIRST_RESTART_DELAY_MS = 100
const MAX_RESTART_DELAY_MS = 5 * SECOND_MS

/** Runs Envoy on files in a private folder, updates them, and restarts it when it dies. */
export class EnvoySupervisor {
  readonly #binary: string
  readonly #folder: string
  readonly #log: Logger
  readonly #files: XdsFiles
  readonly #adminSocket: string
  readonly #admin: EnvoyAdmin
  #process: EnvoyProcess | undefined
  #cleanUp: NodeJS.Timeout | undefined
  #upstreamNames: ReadonlyMap<string, string> = new Map()
  #stopping = false
  isReady = false

  constructor(binary: string, folder: string, log: Logger) {
    this.#binary = binary
    this.#folder = folder
    this.#log = log
    this.#files = new XdsFiles(folder)
    this.#adminSocket = join(folder, 'admin.sock')
    this.#admin = new EnvoyAdmin(this.#adminSocket)
  }

  async start(resources: Resources): Promise<void> {
    this.#upstreamNames = resources.upstreamNames
    this.#files.addClusters(resources)
    this.#files.switchRoutes(resources)
    this.#files.switchListeners(resources)
    const bootstrap = this.#files.write(
      'bootstrap',
      JSON.stringify(
        watchingBootstrap(resources, {
          folder: this.#folder,
          adminSocket: this.#adminSocket,
          maxHeapBytes: Math.floor(HEAP_SHARE * availableBytes()),
        }),
      ),
    )
    void this.#keepRunning(await this.#launch(bootstrap), bootstrap)
  }

  /** `adopt` runs just before the new routes go live, so that checks know their ids. */
  async update(resources: Resources, adopt: () => Promise<void>): Promise<void> {
    clearTimeout(this.#cleanUp)
    await this.#restartIfCutOff()
    await this.#writeAndWait('cluster_manager.cds', () => this.#files.addClusters(resources))
    await until(
      WARMING_TIMEOUT_MS,
      async () => (await this.#admin.total('^cluster_manager\\.warming_clusters$')) === 0,
    )
    await adopt()
    this.#upstreamNames = resources.upstreamNames
    await this.updateRoutes(resources)
    await this.#writeAndWait('listener_manager.lds', () => this.#files.switchListeners(resources))

    const { upstreamClusters } = resources
    this.#cleanUp = setTimeout(() => {
      try {
        this.#files.dropOtherClusters({ upstreamClusters })
      } catch (error) {
        this.#log.warn(
          { error: describeError(error) },
          'unused upstreams stay in Envoy until the next reload',
        )
      }
    }, OLD_CLUSTER_LINGER_MS).unref()
  }

  async updateRoutes(resources: Resources): Promise<void> {
    await this.#writeAndWait(`http.${MAIN_LISTENER}.rds.routes`, () => this.#files.switchRoutes(resources))
  }

  async metrics(): Promise<object[]> {
    return (await import('./upstream-metrics.ts')).upstreamMetrics(this.#admin, this.#upstreamNames)
  }

  /** Stops listening, gives requests in flight up to `timeoutMs`, and ends Envoy. */
  async stop(timeoutMs: number): Promise<void> {
    this.#stopping = true
    if (this.isReady) {
      // The first call makes connections close after their current request. The second stops listening.
      for (const query of ['?graceful&skip_exit', '']) {
        await this.#admin.call('POST', `/drain_listeners${query}`)
      }
      const active = (gauge: string) =>
        this.#admin.total(`^http\\.${MAIN_LISTENER}\\.downstream_${gauge}_active$`)
      const idleUntilMs = performance.now() + LAST_REQUEST_MS
      // Upgraded connections are not waited for, since a WebSocket may never finish.
      const isDone = async () =>
        (await active(performance.now() < idleUntilMs ? 'cx' : 'rq')) <= (await active('cx_upgrades'))
      await until(timeoutMs, isDone)
    }
    await this.#process?.stop()
  }

  /** An Envoy whose admin socket was deleted still serves, but can't confirm an update, and may not even see it. */
  async #restartIfCutOff(): Promise<void> {
    if (!this.isReady || existsSync(this.#adminSocket)) return
    this.#log.warn("Envoy's files were deleted, so it restarts to take the new config")
    this.isReady = false
    await this.#process?.stop()
    await until(UPDATE_TIMEOUT_MS, async () => this.isReady)
  }

  /** Waits for Envoy to read what `write` wrote, if it wrote anything. Envoy acknowledges only in its counters. */
  async #writeAndWait(source: string, write: () => boolean): Promise<void> {
    const reads = () =>
      this.#admin.total(`^${source.replaceAll('.', '\\.')}\\.update_(success|rejected|failure)$`)
    const [readsBefore, rejectionsBefore] = [await reads(), await this.#admin.rejections()]
    const isRead = async () => !this.isReady || (await reads()) > readsBefore
    if (write() && !(await until(UPDATE_TIMEOUT_MS, isRead))) {
      throw new SetupError('Envoy has not read the new config within a minute.', 'Send SIGHUP to try again.')
    }
    if ((await this.#admin.rejections()) > rejectionsBefore) {
      throw this.#refusal('Envoy refused the new config')
    }
  }

  async #launch(bootstrap: string): Promise<EnvoyProcess> {
    restoreFolder(this.#folder)
    this.#files.rewriteAll()
    const envoy = new EnvoyProcess(this.#binary, this.#folder, bootstrap, this.#log)
    this.#process = envoy
    const isLive = async () => (await this.#admin.call('GET', '/ready'))?.startsWith('LIVE') === true
    await until(START_TIMEOUT_MS, async () => !envoy.isRunning || (await isLive()))
    const hasStarted = envoy.isRunning && (await isLive())
    if (!hasStarted || (await this.#admin.rejections()) > 0) {
      await envoy.kill()
      throw this.#refusal('Envoy did not start')
    }
    this.isReady = true
    return envoy
  }

  async #keepRunning(first: EnvoyProcess, bootstrap: string): Promise<void> {
    let envoy: EnvoyProcess | undefined = first
    let failure: object | undefined
    for (let delayMs = FIRST_RESTART_DELAY_MS; ; delayMs = Math.min(delayMs * 2, MAX_RESTART_DELAY_MS)) {
      const sinceMs = performance.now()
      const how = await envoy?.exited
      this.isReady = false
      if (this.#stopping) return
      if (performance.now() - sinceMs > MAX_RESTART_DELAY_MS) delayMs = FIRST_RESTART_DELAY_MS
      this.#log.error(envoy ? { exit: how } : failure, 'Envoy is not running; restarting it')
      await sleep(delayMs)
      if (this.#stopping) return
      envoy = await this.#launch(bootstrap).catch((error) => {
        failure = errorFields(error)
        return undefined
      })
    }
  }

  #refusal(what: string): SetupError {
    const reason = this.#process?.lastMessage || 'it gave no reason'
    const fix = /already in use/i.test(reason)
      ? 'Stop the program that holds the port, or change "address".'
      : /permission denied/i.test(reason)
        ? 'Ports below 1024 need privileges; try address: ":8443".'
        : 'Correct the setting that Envoy names.'
    return new SetupError(`${what}: ${reason}`, fix)
  }
}
