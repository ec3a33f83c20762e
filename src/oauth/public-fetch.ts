// Fetches a URL that someone else has chosen. It must not become a way to reach what only Limen can reach.

import { isIP, type LookupFunction } from 'node:net'
import { createSecureContext } from 'node:tls'
import ipaddr from 'ipaddr.js'
import { SECOND_MS, withTimeout } from '../common/clock.ts'
import { errorCode } from '../common/errors.ts'
import { bareHost } from '../common/hosts.ts'
import { Agent } from '../http/agents.ts'
import { lookup, PATIENT_CONNECT } from '../http/lookup.ts'
import { outboundAgent } from '../http/outbound.ts'
import { proxyTo } from '../http/proxy-variables.ts'
import { trustedAuthorities } from '../http/trust.ts'

const MAX_BYTES = 5 * 1024
const TIMEOUT_MS = 5 * SECOND_MS

export interface Fetched {
  body: string
  cacheControl: string | undefined
}

/** All of today's public IPv6 addresses are in 2000::/3. */
export function isPublicAddress(text: string): boolean {
  const address = ipaddr.process(text)
  return (
    address.range() === 'unicast' &&
    (address.kind() === 'ipv4' || address.match(ipaddr.parseCIDR('2000::/3')))
  )
}

const addressesOf = (host: string): Promise<string[]> =>
  new Promise((resolve, reject) =>
    lookup(host, { all: true }, (error, found) =>
      error
        ? reject(error)
        : resolve([found].flat().map((each) => (typeof each === 'string' ? each : each.address))),
    ),
  )

/** The connection goes to the very addresses that were checked, whatever DNS says by then. */
const pinned =
  (addresses: string[]): LookupFunction =>
  (_host, _options, callback) =>
    callback(
      null,
      addresses.map((address) => ({ address, family: isIP(address) })),
    )

async function agentFor(url: URL, extraAuthorities: string | undefined) {
  const host = bareHost(url.hostname)
  const isProxied = proxyTo(url) !== undefined
  // Behind a proxy, this machine may know no public name. The proxy then decides what may be reached.
  const addresses = await addressesOf(host).catch((error) => (isProxied ? [] : Promise.reject(error)))
  if (!addresses.every(isPublicAddress)) throw new Error('its host has an address that is not public')
  const trust = { ca: trustedAuthorities(extraAuthorities) }
  const limits = { maxResponseSize: MAX_BYTES }
  if (isProxied) return outboundAgent(trust, limits)
  const connect = {
    secureContext: createSecureContext(trust),
    lookup: pinned(addresses),
    autoSelectFamily: true,
    ...PATIENT_CONNECT,
  }
  return new Agent({ ...limits, connect })
}

/** Follows no redirect, and decompresses nothing. */
export function fetchPublic(url: URL, extraAuthorities: string | undefined): Promise<Fetched> {
  const signal = AbortSignal.timeout(TIMEOUT_MS + SECOND_MS)
  const fetched = async () => {
    const agent = await agentFor(url, extraAuthorities)
    try {
      const { statusCode, headers, body } = await agent.request({
        origin: url.origin,
        path: url.pathname + url.search,
        method: 'GET',
        headers: { accept: 'application/json', 'user-agent': 'limen' },
        signal,
      })
      body.on('error', () => {})
      if (statusCode !== 200) throw new Error(`it answers with status ${statusCode}`)
      return { body: await body.text(), cacheControl: headers['cache-control']?.toString() }
    } catch (error) {
      throw errorCode(error) === 'UND_ERR_RES_EXCEEDED_MAX_SIZE'
        ? new Error('it is larger than 5 KiB')
        : error
    } finally {
      await agent.destroy()
    }
  }
  return withTimeout(TIMEOUT_MS, fetched(), () => {
    throw new Error('it did not arrive within 5 seconds')
  })
}
