// The entry point of a worker process. It follows the main process's commands, and dies with it.

import type { Socket } from 'node:net'
import type { CheckServer } from '../authz/transports/check-server.ts'
import { loadConfig } from '../config/load.ts'
import { keepStartupSettings } from '../config/restart.ts'
import { readFromSnapshot } from '../config/snapshot.ts'
import { ProcessIdTaken } from '../store/store.ts'
import { closeAll, openCheckServers, type Transport } from './check-servers.ts'
import { tuneEngine } from './engine.ts'
import { Runtime } from './runtime.ts'
import { openTelemetry } from './telemetry.ts'
import type { Command, CommandReply, WorkerSetup } from './workers.ts'

tuneEngine()

let running: { runtime: Runtime; servers: Map<Transport, CheckServer> } | undefined
let queue = Promise.resolve()

async function configure(
  { file, purpose, routeNames, first, latest }: WorkerSetup,
  worker: number,
): Promise<void> {
  const load = (contents: WorkerSetup['first']) =>
    loadConfig({ file, purpose, environment: process.env, readFile: readFromSnapshot(contents) }).config
  const startedWith = running?.runtime.config ?? load(first)
  const config =
    latest === first && !running ? startedWith : keepStartupSettings(startedWith, load(latest)).config
  if (running) return running.runtime.adopt(running.runtime.prepare(config))
  const { log, tracer } = await openTelemetry(config)
  const runtime = await Runtime.open(config, { log, tracer, routeNames, worker })
  running = { runtime, servers: await openCheckServers(runtime, log) }
}

async function handleCommand(command: Command & { id: number }): Promise<void> {
  const answer: CommandReply = { id: command.id }
  if (command.kind === 'configure') await configure(command.setup, command.worker)
  if (command.kind === 'metrics') answer.metrics = await running?.runtime.metrics()
  if (command.kind === 'stop' && running) {
    running.runtime.isDraining = true
    await closeAll(running.servers)
    await running.runtime.close()
  }
  process.send?.(answer, undefined, {}, () => command.kind === 'stop' && process.exit(0))
}

/** The main process replaces a dead worker, and the new one has another id. */
function exitIfIdTaken(error: unknown): void {
  if (error instanceof ProcessIdTaken) process.exit(1)
  throw error
}

process.on('message', (command: Command & { id: number }, connection) => {
  if (command.kind !== 'connection') queue = queue.then(() => handleCommand(command)).catch(exitIfIdTaken)
  else if (connection) running?.servers.get(command.transport)?.accept(connection as Socket)
})
process.on('disconnect', () => process.exit(0))
// A terminal sends these to the whole process group, and the main process decides what they mean.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {})
