import { loggedPath } from '../authz/decision-log.ts'
import type { Pipeline } from '../authz/pipeline.ts'
import { SECOND_MS, withTimeout } from '../common/clock.ts'
import type { Config } from '../config/config.ts'
import type { ClientInfo } from '../http/client.ts'
import { RefreshState } from '../identity/sessions/refresher.ts'
import { selectRoutes } from '../routing/select.ts'
import { RouteTable } from '../routing/table.ts'
import type { Store } from '../store/store.ts'
import { createMetrics, noMetrics } from '../telemetry/metrics.ts'
import { clock, dependenciesOf, observerOf, openConfiguredStore, type Resources } from './dependencies.ts'
import { createServices, type Services } from './services.ts'

const REFRESH_TICK_MS = SECOND_MS / 2
const REFRESH_DRAIN_MS = 10 * SECOND_MS

/** What one process needs to answer requests. */
export class Runtime {
  isDraining = false
  readonly #resources: Resources
  readonly #timer: NodeJS.Timeout
  #current: Services

  static async open(
    config: Config,
    options: Pick<Resources, 'log' | 'tracer' | 'routeNames'> & { worker: number },
  ) {
    selectRoutes(config, options.routeNames)
    const metrics = config.metrics_address ? await createMetrics(options.worker) : noMetrics
    const store = await openConfiguredStore(config, options.log, {
      observe: observerOf('store', { ...options, metrics }),
    })
    return new Runtime(config, {
      ...options,
      store,
      metrics,
      refreshes: new RefreshState(),
      lastKeys: new Map(),
    })
  }

  private constructor(config: Config, resources: Resources) {
    this.#resources = resources
    this.#current = this.prepare(config)
    this.#timer = setInterval(() => this.#tick(), REFRESH_TICK_MS).unref()
    this.#tick()
  }

  get config(): Config {
    return this.#current.config
  }

  get store(): Store {
    return this.#resources.store
  }

  get sessions(): Services['sessions'] {
    return this.#current.sessions
  }

  /** Throws, with nothing changed, if the config can't be used. */
  prepare(config: Config): Services {
    const { metrics, tracer, refreshes, routeNames } = this.#resources
    const table = new RouteTable(config, selectRoutes(config, routeNames))
    const isDraining = () => this.isDraining
    return createServices(config, {
      ...dependenciesOf(config, this.#resources),
      table,
      metrics,
      tracer,
      refreshes,
      isDraining,
    })
  }

  adopt(next: Services): void {
    next.table.inheritRetiredIds(this.#current.table, clock())
    this.#current = next
    this.#resources.log.level = next.config.log_level
    this.#tick()
  }

  #tick(): void {
    const { refresher, idleTimeouts } = this.#current
    refresher.tick()
    void idleTimeouts.record()
  }

  /** Has a transport answer under the config in force. `traceParent` is asked only if tracing is on. */
  checksBy<Question, Reply>(
    answer: (pipeline: Pipeline, config: Config, question: Question) => Promise<Reply>,
  ) {
    const { tracer } = this.#resources
    return (question: Question, traceParent: () => string | undefined): Promise<Reply> => {
      const { pipeline, config } = this.#current
      if (!tracer) return answer(pipeline, config, question)
      return tracer.serve('Check', traceParent(), () => answer(pipeline, config, question))
    }
  }

  readonly openStreams = async () => {
    const { OpenStreams } = await import('../authz/streams/open-streams.ts')
    const { log, metrics } = this.#resources
    return new OpenStreams({ current: () => this.#current, clock, log, metrics })
  }

  readonly fetch = async (request: Request, client: ClientInfo): Promise<Response> => {
    const web = await this.#current.web()
    const { tracer } = this.#resources
    if (!tracer) return web.fetch(request, client)
    return tracer.serve('HTTP service', request.headers.get('traceparent') ?? undefined, async () => {
      const response = await web.fetch(request, client)
      const attributes = {
        'http.request.method': request.method,
        'url.path': loggedPath(new URL(request.url).pathname),
        'http.response.status_code': response.status,
      }
      tracer.describe(attributes, response.status >= 500 ? String(response.status) : undefined)
      return response
    })
  }

  /** For gRPC's health service. A store outage does not count: checks are still answered, and public routes still work. */
  readonly isReady = (): boolean => !this.isDraining

  count(event: string): void {
    this.#resources.metrics.event(event)
  }

  async metrics(): Promise<object[]> {
    return (await this.#resources.metrics.registry?.getMetricsAsJSON()) ?? []
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
    await withTimeout(REFRESH_DRAIN_MS, this.#resources.refreshes.drain(), () => {})
    await this.#current.idleTimeouts.record()
    await Promise.all([this.store.close(), this.#resources.tracer?.close()])
  }
}
