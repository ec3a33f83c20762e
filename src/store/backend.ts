import { SetupError } from '../common/errors.ts'
import type { Entry, Precondition } from './store.ts'

/** After this long without an answer, a connection is given up for a new one. */
export const CONNECTION_TIMEOUT_MS = 3000

export const timedOut = (): never => {
  throw new Error('it did not answer in time')
}

/** The server answers, but won't do what Limen needs. The message is in its own words. */
export class StoreFault extends Error {
  readonly fix: string

  constructor(message: string, fix: string) {
    super(message)
    this.fix = fix
  }
}

export const isRefusal = (error: unknown): boolean =>
  error instanceof StoreFault || error instanceof SetupError

export interface Subscription {
  /** Settles if the connection is alive. */
  ping(): Promise<unknown>
  close(): void
  /** The server has none of Limen's tables yet, and this subscription has left it so. */
  isUnprepared?: boolean
}

export interface BackendOptions {
  extraAuthorities: string | undefined
  /** For a look at a server that must stay as it is: no table or format marker is made. */
  isTrial?: boolean
  warn(message: string, fix: string): void
}

/** A server that several replicas use. Each write announces its key to all subscribers. */
export interface Backend {
  /** Creates the schema if need be. Throws a `SetupError` for what no retry would mend. */
  subscribe(onChange: (key: string) => void, onLost: () => void): Promise<Subscription>
  /** Announces a key by the same way as a write does, and writes nothing. */
  announce(key: string): Promise<unknown>
  /** Writes a record, removes it and announces its key, all at once. */
  tryWrite(key: string): Promise<unknown>
  read(key: string): Promise<Entry | undefined>
  write(key: string, entry: Entry, ifVersion: Precondition, nowMs: number): Promise<boolean>
  /** As `Store.extend`. */
  extend(records: (Entry & { key: string })[], nowMs: number): Promise<void>
  remove(key: string, ifVersion: number | undefined, nowMs: number): Promise<boolean>
  /** Records with `from <= key < before`, in key order, expired ones included. */
  page(from: string, before: string, limit: number): Promise<{ key: string; entry: Entry | undefined }[]>
  sweep(nowMs: number, limit: number): Promise<number>
  close(): Promise<void>
}
