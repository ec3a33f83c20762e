// `server` puts the parts together, listens and reloads. Start with `serve` below. `runtime.ts` is what each process
// keeps across reloads, `services.ts` what is rebuilt for each config, `workers.ts` runs the extra processes, and
// `standalone.ts` runs Envoy.

import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { SECOND_MS, withTimeout } from '../common/clock.ts'
import { sidecarAddresses } from '../config/effective.ts'
import { loadConfig } from '../config/load.ts'
import { formatAddress } from '../config/schema/network-types.ts'
import { Snapshot } from '../config/snapshot.ts'
import { addressBehindProxy } from '../routing/client-address.ts'
import { createHttpService } from '../web/http-service.ts'
import { closeAll, openCheckServers, type Transport } from './check-servers.ts'
import { listen } from './listen.ts'
import { certificateMetric, createMonitoring } from './monitoring.ts'
import { logProblems, Reloader } from './reloader.ts'
import { Runtime } from './runtime.ts'
import type { OwnEnvoy } from './standalone.ts'
import { openTelemetry } from './telemetry.ts'
import { keepStoreTidy } from './upkeep.ts'
import { Workers } from './workers.ts'

export interface ServeOptions {
  file: string | undefined
  runsEnvoy: boolean
  /** Confines route matching to the routes with these names, unless it is empty. */
  routeNames: readonly string[]
}

/** Within the 30 seconds that Kubernetes allows by default. */
const DRAIN_MS = 15 * SECOND_MS
/** After SIGTERM a sidecar says "not ready" but goes on answering for this long, so that callers can move away. */
const LAME_DUCK_MS = SECOND_MS
/** Somebody who pressed Ctrl-C is waiting. */
const INTERRUPTED_DRAIN_MS = 2 * SECOND_MS

/** Runs until SIGTERM or SIGINT, and then finishes what is in flight. */
export async function serve({ file, runsEnvoy, routeNames }: ServeOptions): Promise<void> {
  const source = { file, environment: process.env, purpose: runsEnvoy ? 'standalone' : 'sidecar' } as const
  const snapshot = new Snapshot()
  const { config, warnings } = loadConfig({ ...source, readFile: snapshot.readFile })
  const { log, tracer } = await openTelemetry(config)
  logProblems(log, warnings)

  let reloader: Reloader | undefined
  process.on('SIGHUP', () => reloader?.request())
  // The handlers stay, since npm and terminals may each pass the same signal on.
  const stopSignal = new Promise<NodeJS.Signals>((resolve) =>
    process.on('SIGTERM', resolve).on('SIGINT', resolve),
  )
  let drainMs = DRAIN_MS
  /** Run last to first. */
  const closers: (() => unknown)[] = []
  let envoy: OwnEnvoy | undefined

  async function start(): Promise<Runtime> {
    const runtime = await Runtime.open(config, { log, tracer, routeNames, worker: 0 })
    closers.push(() => runtime.close(), keepStoreTidy(runtime, log))
    const { contents } = snapshot
    const workers = new Workers(
      { file, purpose: source.purpose, routeNames, first: contents, latest: contents },
      log,
    )

    if (config.metrics_address) {
      const notReadyReason = () => {
        if (runtime.isDraining) return 'shutting down'
        if (!reloader) return 'starting'
        if (envoy && !envoy.isReady) return 'Envoy is not running'
        return runtime.store.whyNotReady()
      }
      const metrics = async () => [
        await runtime.metrics(),
        ...(await workers.metrics()),
        (await envoy?.metrics()) ?? [],
        reloader ? [certificateMetric(runtime.config, envoy?.certificates ?? [])] : [],
      ]
      await listen(createMonitoring({ notReadyReason, metrics }), config.metrics_address, 'metrics_address')
    }

    const checkServers = await openCheckServers(runtime, log)
    const listenerFor = (transport: Transport) =>
      createServer({ pauseOnConnect: true, noDelay: true }, (connection) => {
        if (!workers.take(connection, transport)) checkServers.get(transport)?.accept(connection)
      })
    const [checks, forwardAuth] = [listenerFor('grpc'), listenerFor('http')]
    const http = createHttpService(runtime.fetch, (forwardedFor) =>
      config.forward_auth_address ? addressBehindProxy(forwardedFor, runtime.config) : undefined,
    )
    closers.push(() => {
      for (const listener of [checks, forwardAuth]) listener.close()
      const finished = [
        closeAll(checkServers),
        workers.stop(drainMs),
        new Promise((resolve) => http.close(resolve)),
      ]
      const idleSweep = setInterval(() => http.closeIdleConnections(), 50)
      return withTimeout(drainMs, Promise.all(finished), () => []).finally(() => clearInterval(idleSweep))
    })

    if (runsEnvoy) envoy = await (await import('./standalone.ts')).OwnEnvoy.prepare(config, log)
    closers.push(() => envoy?.stop(drainMs))
    const { extAuthz, httpService } = envoy?.target ?? sidecarAddresses(config)
    await workers.start(config.workers)
    const listeners = [
      ['ext_authz_address', checks, extAuthz],
      ['forward_auth_address', forwardAuth, config.forward_auth_address],
      ['http_service_address', http, httpService],
    ] as const
    const listening: Record<string, string> = {}
    for (const [key, server, address] of listeners) {
      if (!address) continue
      await listen(server, address, key)
      listening[key] = formatAddress(address)
    }
    await envoy?.start(runtime)
    envoy?.guardSockets({ extAuthz: checks, httpService: http })

    reloader = new Reloader(snapshot, { source, runtime, workers, envoy, log })
    closers.push(reloader.stop)
    const addresses = envoy ? { address: formatAddress(config.address) } : listening
    log.info({ ...addresses, routes: config.routes.length, store: config.databroker_storage_type }, 'ready')
    return runtime
  }

  try {
    const runtime = await Promise.race([start(), stopSignal.then(() => undefined)])
    const signal = await stopSignal
    log.info({ signal }, 'shutting down')
    if (signal === 'SIGINT') drainMs = INTERRUPTED_DRAIN_MS
    if (runtime) runtime.isDraining = true
    if (runtime && !envoy && signal === 'SIGTERM') await sleep(LAME_DUCK_MS)
  } finally {
    for (const close of closers.toReversed()) await close()
  }
}
