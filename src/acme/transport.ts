// acme-client makes its requests through one axios instance. This replaces that instance's transport, so that they get
// Limen's proxy, trusted authorities and limits, and so that a refusal keeps its type and is not retried at once.

import { AsyncLocalStorage } from 'node:async_hooks'
import acme from 'acme-client'
import type { Dispatcher } from 'undici'
import { SECOND_MS } from '../common/clock.ts'
import { MIB } from '../common/memory.ts'
import { parseJson } from '../common/objects.ts'
import type { AuthoritySettings } from '../config/autocert.ts'
import { outboundAgent } from '../http/outbound.ts'
import { proxyAdvice } from '../http/proxy-variables.ts'
import { trustedAuthorities } from '../http/trust.ts'
import { AcmeProblem } from './problem.ts'

const REQUEST_TIMEOUT_MS = 30 * SECOND_MS
const LIMITS = { maxResponseSize: MIB }

const transports = new AsyncLocalStorage<{ agent: Dispatcher; signal: AbortSignal }>()

/** Runs `work`, whose calls to acme-client end when `signal` aborts. */
export async function withTransport<T>(
  extraAuthorities: string,
  signal: AbortSignal,
  work: () => Promise<T>,
) {
  const agent = outboundAgent({ ca: trustedAuthorities(extraAuthorities) }, LIMITS)
  try {
    return await transports.run({ agent, signal }, work)
  } finally {
    await agent.destroy()
  }
}

function delayOf(retryAfter: string | undefined): number {
  if (!retryAfter) return 0
  return (
    (/^\d+$/.test(retryAfter) ? Number(retryAfter) * SECOND_MS : Date.parse(retryAfter) - Date.now()) || 0
  )
}

async function send(url: URL, method: string, body: string | undefined) {
  const transport = transports.getStore()
  if (!transport) throw new Error('acme-client was called outside withTransport')
  try {
    const reply = await transport.agent.request({
      origin: url.origin,
      path: url.pathname + url.search,
      method,
      headers: { 'user-agent': 'limen', ...(body && { 'content-type': 'application/jose+json' }) },
      body: body ?? null,
      signal: AbortSignal.any([transport.signal, AbortSignal.timeout(REQUEST_TIMEOUT_MS)]),
    })
    const headers = Object.fromEntries(
      Object.entries(reply.headers).map(([name, value]) => [name, `${value}`]),
    )
    return { status: reply.statusCode, headers, data: await reply.body.text() }
  } catch (cause) {
    const { through, fix } = proxyAdvice(url)
    throw Object.assign(new Error(`${url.origin} gave no answer${through}`, { cause }), { fix })
  }
}

acme.axios.defaults.adapter = async (config) => {
  const url = new URL(config.url ?? '')
  const reply = await send(url, (config.method ?? 'get').toUpperCase(), config.data)
  if (reply.status >= 300) {
    const problem = new AcmeProblem(
      parseJson(reply.data),
      `${url.origin}${url.pathname} answered ${reply.status}`,
    )
    problem.retryAfterMs = delayOf(reply.headers['retry-after'])
    problem.isPassing = reply.status >= 500 && problem.retryAfterMs === 0
    // acme-client repeats such a request itself, with the new nonce.
    if (problem.type !== 'badNonce') throw problem
  }
  return { ...reply, statusText: '', config }
}

export async function readDirectory(
  { directoryUrl, extraAuthorities }: AuthoritySettings,
  signal: AbortSignal,
) {
  const { data } = await withTransport(extraAuthorities, signal, () => acme.axios.get(directoryUrl))
  if (typeof data?.newOrder !== 'string') throw new Error('autocert_ca is not the URL of an ACME directory')
  return { needsBinding: data.meta?.externalAccountRequired === true }
}
