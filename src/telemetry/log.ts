// `telemetry` is what Limen tells its operator. Start here, with the logger. `audit.ts` writes security events to
// that log, and `metrics.ts` counts those events and the checks for Prometheus. `tracing.ts` has the spans,
// and `calls.ts` gives each call to the store or the provider both a span and a measurement.

import pino from 'pino'
import { MIB } from '../common/memory.ts'
import { printable } from '../common/text.ts'

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const
export type Logger = pino.Logger

const FLUSH_DELAY_MS = 10
/** Pipes keep writes up to this size whole, so the lines of several workers never interleave. */
const ATOMIC_WRITE_BYTES = 4096
/** When nothing reads the log, lines past this are dropped rather than kept in memory. */
const MAX_BACKLOG_BYTES = 8 * MIB

const FORMAT = {
  base: null,
  timestamp: pino.stdTimeFunctions.isoTime,
  formatters: { level: (label: string) => ({ level: label }) },
}

/** JSON lines on standard output, or plain lines when that is a terminal. `mixin` adds fields to each. */
export function createLogger(level: (typeof LOG_LEVELS)[number], mixin?: () => object): Logger {
  const options = { ...FORMAT, level, ...(mixin && { mixin }) }
  if (process.stdout.isTTY) {
    return pino(options, { write: (line) => process.stdout.write(forTerminal(line)) })
  }
  return pino(options, { write: batchedOutput() })
}

/** Replaces pino's own buffer, which wakes up even when empty, and retries for ever at exit if the disk is full. */
function batchedOutput(): (line: string) => void {
  let batch = ''
  const flush = () => {
    if (batch && process.stdout.writableLength < MAX_BACKLOG_BYTES) process.stdout.write(batch)
    batch = ''
  }
  const timer = setTimeout(flush, FLUSH_DELAY_MS).unref()
  process.on('exit', flush)
  // A full disk must not stop checks, and there is nowhere left to report it.
  process.stdout.on('error', () => {})
  return (line) => {
    if (batch.length + line.length > ATOMIC_WRITE_BYTES) flush()
    if (!batch) timer.refresh()
    batch += line
  }
}

/** For commands whose standard output is their result. */
export const createCommandLogger = (): Logger =>
  pino(FORMAT, { write: (line) => process.stderr.write(process.stderr.isTTY ? forTerminal(line) : line) })

function forTerminal(jsonLine: string): string {
  const { time, level, msg, ...fields } = JSON.parse(jsonLine) as Record<string, unknown>
  const details = Object.entries(fields).map(([name, value]) => {
    const text = String(value)
    return `${name}=${/^[^\s"]+$/.test(text) ? text : JSON.stringify(text)}`
  })
  const head = [String(time).slice(11, 19), String(level).toUpperCase().padEnd(5), msg]
  return `${printable([...head, ...details].join(' '))}\n`
}
