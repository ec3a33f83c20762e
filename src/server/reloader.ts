import { errorFields } from '../common/errors.ts'
import type { Config } from '../config/config.ts'
import { type LoadOptions, loadConfig } from '../config/load.ts'
import { ConfigError, causeOf, type Problem } from '../config/problems.ts'
import { keepStartupSettings } from '../config/restart.ts'
import { Snapshot } from '../config/snapshot.ts'
import type { Logger } from '../telemetry/log.ts'
import type { Runtime } from './runtime.ts'
import type { OwnEnvoy } from './standalone.ts'
import { watchFiles } from './watch.ts'
import type { Workers } from './workers.ts'

/** Warnings about settings that have no effect are logged whatever `log_level` says. */
const atWarnLevel = (log: Logger): Logger => log.child({}, { level: 'warn' })

export function logProblems(logger: Logger, problems: readonly Problem[]): void {
  const log = atWarnLevel(logger)
  for (const problem of problems) {
    const { severity, source, line, fix } = problem
    log[severity === 'error' ? 'error' : 'warn']({ source, line, fix }, causeOf(problem))
  }
}

interface Parts {
  source: LoadOptions
  runtime: Runtime
  workers: Workers
  envoy: OwnEnvoy | undefined
  log: Logger
}

/** Applies a changed config, one change at a time. If anything refuses it, the old one keeps serving. */
export class Reloader {
  readonly stop: () => void
  readonly #parts: Parts
  #inForce: Snapshot
  /** The latest attempt, good or bad, whose files are the ones to watch. */
  #tried: Snapshot
  #queue = Promise.resolve()
  #isQueued = false

  constructor(snapshot: Snapshot, parts: Parts) {
    this.#parts = parts
    this.#inForce = snapshot
    this.#tried = snapshot
    this.stop = watchFiles(() => this.#tried, this.request)
  }

  readonly request = (): void => {
    if (this.#isQueued) return
    this.#isQueued = true
    this.#queue = this.#queue.then(() => {
      this.#isQueued = false
      return this.#reload()
    })
  }

  async #reload(): Promise<void> {
    const { source, runtime, log } = this.#parts
    const before = runtime.config
    const snapshot = new Snapshot()
    this.#tried = snapshot
    try {
      const loaded = loadConfig({ ...source, readFile: snapshot.readFile })
      const { config, pending } = keepStartupSettings(before, loaded.config)
      logProblems(log, loaded.warnings)
      await this.#apply(config, snapshot).catch(async (error) => {
        await this.#apply(before, this.#inForce).catch(() => {})
        throw error
      })
      this.#inForce = snapshot
      if (pending.length > 0) {
        atWarnLevel(log).warn({ settings: pending }, 'these settings change only with a restart')
      }
      log.info({ routes: config.routes.length }, 'config reloaded')
      runtime.count('config_reloaded')
    } catch (error) {
      if (error instanceof ConfigError) logProblems(log, error.problems)
      else {
        const { error: cause, fix } = errorFields(error)
        log.error({ fix }, cause)
      }
      log.error('the config was not reloaded; the previous one keeps serving')
      runtime.count('config_rejected')
    }
  }

  async #apply(config: Config, snapshot: Snapshot): Promise<void> {
    const { runtime, workers, envoy } = this.#parts
    const next = runtime.prepare(config)
    const adopt = () => {
      runtime.adopt(next)
      return workers.reconfigure(snapshot.contents)
    }
    await (envoy ? envoy.update(config, adopt) : adopt())
  }
}
