import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import type { Socket } from 'node:net'
import { SECOND_MS, withTimeout } from '../common/clock.ts'
import type { LoadOptions } from '../config/load.ts'
import type { Snapshot } from '../config/snapshot.ts'
import type { Logger } from '../telemetry/log.ts'
import type { Transport } from './check-servers.ts'

export interface WorkerSetup extends Pick<LoadOptions, 'file' | 'purpose'> {
  routeNames: readonly string[]
  /** The files as they were at the start, for the settings that need a restart, and as they are now. */
  first: Snapshot['contents']
  latest: Snapshot['contents']
}

export type Command =
  | { kind: 'configure'; setup: WorkerSetup; worker: number }
  | { kind: 'connection'; transport: Transport }
  | { kind: 'metrics' }
  | { kind: 'stop' }

/** Each command but `connection` is answered under its id. */
export interface CommandReply {
  id: number
  metrics?: object[]
}

const RESTART_DELAY_MS = 200
const ANSWER_TIMEOUT_MS = 60 * SECOND_MS

/** The processes that answer checks beside the main one, which is worker 0. A dead one is replaced. */
export class Workers {
  readonly #log: Logger
  readonly #children = new Map<number, ChildProcess>()
  readonly #ready = new Set<ChildProcess>()
  #setup: WorkerSetup
  #turn = 0
  #lastId = 0
  #stopping = false

  constructor(setup: WorkerSetup, log: Logger) {
    this.#setup = setup
    this.#log = log
  }

  async start(total: number): Promise<void> {
    await Promise.all(Array.from({ length: total - 1 }, (_, index) => this.#spawn(index + 1)))
  }

  /** Hands connections to the workers in turn. Gives `false` when it is the main process's turn. */
  take(connection: Socket, transport: Transport): boolean {
    const child = [...this.#ready][this.#turn++ % (this.#ready.size + 1)]
    child?.send(
      { kind: 'connection', transport } satisfies Command,
      connection,
      (error) => error && connection.destroy(),
    )
    return child !== undefined
  }

  /** Settles once no worker decides by the old config. */
  async reconfigure(latest: WorkerSetup['latest']): Promise<void> {
    this.#setup = { ...this.#setup, latest }
    await Promise.all([...this.#children].map(([worker, child]) => this.#configure(worker, child)))
  }

  async metrics(): Promise<object[][]> {
    const answers = await Promise.all(
      [...this.#ready].map((child) => this.#ask(child, { kind: 'metrics' }, SECOND_MS)),
    )
    return answers.map((answer) => answer?.metrics ?? [])
  }

  async stop(timeoutMs: number): Promise<void> {
    this.#stopping = true
    const stopOne = async (child: ChildProcess) => {
      const exited = once(child, 'exit')
      await this.#ask(child, { kind: 'stop' }, timeoutMs)
      await withTimeout(SECOND_MS, exited, () => [child.kill('SIGKILL')])
    }
    await Promise.allSettled([...this.#children.values()].map(stopOne))
  }

  async #spawn(worker: number): Promise<void> {
    const child = fork(new URL('../server/worker.js', import.meta.url), { serialization: 'advanced' })
    this.#children.set(worker, child)
    child.setMaxListeners(0).on('error', () => {})
    child.once('exit', (code, signal) => {
      this.#children.delete(worker)
      this.#ready.delete(child)
      if (this.#stopping) return
      this.#log.error({ worker, exit: signal ?? code }, 'a worker died; restarting it')
      setTimeout(() => this.#stopping || this.#spawn(worker), RESTART_DELAY_MS)
    })
    await this.#configure(worker, child)
  }

  async #configure(worker: number, child: ChildProcess): Promise<void> {
    const answer = await this.#ask(
      child,
      { kind: 'configure', setup: this.#setup, worker },
      ANSWER_TIMEOUT_MS,
    )
    if (answer && child.connected) this.#ready.add(child)
    else child.kill('SIGKILL')
  }

  /** Gives nothing if the worker dies or stays silent. */
  async #ask(child: ChildProcess, command: Command, timeoutMs: number): Promise<CommandReply | undefined> {
    const id = ++this.#lastId
    let settle: (answer?: CommandReply) => void = () => {}
    const answered = new Promise<CommandReply | undefined>((resolve) => {
      settle = resolve
    })
    const onMessage = (answer: CommandReply) => answer.id === id && settle(answer)
    const onExit = () => settle()
    child.on('message', onMessage).on('exit', onExit)
    child.send({ ...command, id }, (error) => error && settle())
    try {
      return await withTimeout(timeoutMs, answered, () => undefined)
    } finally {
      child.off('message', onMessage).off('exit', onExit)
    }
  }
}
