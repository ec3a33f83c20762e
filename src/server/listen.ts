import { once } from 'node:events'
import { lstatSync, rmSync } from 'node:fs'
import { connect, type Server } from 'node:net'
import { errorCode, SetupError } from '../common/errors.ts'
import { type Address, formatAddress } from '../config/schema/network-types.ts'

const REASONS: Record<string, string> = {
  EADDRINUSE: 'it is already in use',
  EACCES: 'permission is denied',
  EADDRNOTAVAIL: 'this machine has no such address',
}

/** `key` names the setting in the error. */
export async function listen<T extends Server>(server: T, address: Address, key: string): Promise<T> {
  try {
    if ('path' in address) await removeIfStale(address.path)
    // Envoy may run as another user, so a socket's folder is what limits access to it.
    server.listen(
      'path' in address
        ? { ...address, writableAll: true }
        : { port: address.port, host: address.host || undefined },
    )
    await once(server, 'listening')
    return server
  } catch (error) {
    const code = errorCode(error) ?? 'an unknown error'
    throw new SetupError(
      `Cannot listen on ${formatAddress(address)}: ${REASONS[code] ?? code}.`,
      `Free it, or change ${key}.`,
    )
  }
}

/** A process that was killed leaves its socket file behind. */
async function removeIfStale(path: string): Promise<void> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return
  const probe = connect(path)
  await once(probe, 'connect').catch((error) => errorCode(error) === 'ECONNREFUSED' && rmSync(path))
  probe.destroy()
}
