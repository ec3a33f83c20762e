import { isIP } from 'node:net'
import { createClient } from 'redis'
import { withRunningTimeout } from '../../common/clock.ts'
import { CONNECTION_TIMEOUT_MS, timedOut } from '../backend.ts'

export interface Address {
  host: string
  port: number
}

/** How to talk to a Redis server, or to a Sentinel. */
export interface Access {
  username: string
  password: string
  database: number
  /** The trusted authorities. Without them there is no TLS. */
  ca: string | undefined
}

export type Client = ReturnType<typeof newClient>

/** It never reconnects or queues by itself: a command must fail now rather than run at some later time. */
export function newClient(address: Address, { username, password, database, ca }: Access) {
  const socket = { ...address, reconnectStrategy: false as const, connectTimeout: CONNECTION_TIMEOUT_MS }
  const name = isIP(address.host) ? {} : { servername: address.host }
  return createClient({
    ...(username && { username }),
    ...(password && { password }),
    database,
    disableOfflineQueue: true,
    socket: ca ? { ...socket, ...name, tls: true, ca } : socket,
  }).on('error', () => {})
}

export function destroy(client: Client | undefined): void {
  if (client?.isOpen) client.destroy()
}

/** Closes a connection that stays silent, since a server that has vanished may never close it. */
export const closeIfSilent = <T>(client: Client, work: Promise<T>, ms = CONNECTION_TIMEOUT_MS): Promise<T> =>
  withRunningTimeout(ms, work, () => {
    destroy(client)
    return timedOut()
  })
