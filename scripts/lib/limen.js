import { randomBytes } from 'node:crypto'
import { renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { stringify } from 'yaml'
import { LIMEN } from './paths.js'
import { childrenOf, launch, runToEnd, scratchFolder } from './processes.js'

export const newSecret = () => randomBytes(32).toString('base64')

/** A Limen with a folder of its own for its config and data, which can be started more than once. */
export class Limen {
  folder = scratchFolder()
  file = join(this.folder, 'config.yaml')

  constructor(config, { args = [], env = {}, command = [process.execPath, LIMEN], stdio } = {}) {
    this.options = { args, env: { ...process.env, ...env }, command, stdio }
    this.writeConfig(config)
  }

  configText(config) {
    return stringify({ data_dir: join(this.folder, 'data'), ...config }, { aliasDuplicateObjects: false })
  }

  writeConfig(config) {
    this.config = config
    writeFileSync(`${this.file}.next`, this.configText(config))
    renameSync(`${this.file}.next`, this.file)
  }

  /** Waits for `isReady`, or else for the log to say so. */
  async start(isReady = () => this.logged('ready').length > 0, waiting = { timeoutMs: 120_000 }) {
    const { args, env, command, stdio } = this.options
    this.process = launch(command[0], [...command.slice(1), 'serve', '-c', this.file, ...args], {
      env,
      ...(stdio && { stdio }),
    })
    await this.process.until(isReady, waiting)
    return this
  }

  stop(signal) {
    return this.process?.stop(signal)
  }

  /** Changes settings, and waits until they are in force. */
  async reconfigure(changes, write = (config) => this.writeConfig(config)) {
    const reloads = this.logged('config reloaded').length
    write({ ...this.config, ...changes })
    await this.process.until(() => this.logged('config reloaded').length > reloads)
  }

  /** The log's lines with this message, parsed. */
  logged(message) {
    const lines = this.process.stdout.split('\n').slice(0, -1)
    return lines.filter((line) => line.includes(`"msg":"${message}`)).map((line) => JSON.parse(line))
  }

  /** Runs another command on the same config. */
  run(...args) {
    const { env, command } = this.options
    return runToEnd(command[0], [...command.slice(1), ...args, '-c', this.file], { env })
  }

  get envoyPid() {
    return childrenOf(this.process.pid).find(({ command }) => command.includes('--config-path'))?.pid
  }

  get workerPids() {
    return childrenOf(this.process.pid).flatMap(({ pid, command }) =>
      command.includes('worker.js') ? [pid] : [],
    )
  }
}
