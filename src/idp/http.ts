import { unescape as percentDecode } from 'node:querystring'
import type { Dispatcher } from 'undici'
import {
  describeError,
  errorCode,
  ProviderSetupError,
  SetupError,
  UnavailableError,
} from '../common/errors.ts'
import { MIB } from '../common/memory.ts'
import { needsTls, outboundAgent } from '../http/outbound.ts'
import { trustedAuthorities } from '../http/trust.ts'
import { descriptionOf, type ProviderFetch, type ProviderRequest, Throttled } from './replies.ts'

/** Under Envoy's ten seconds for a check, so that the user gets Limen's page and not a bare 503. */
export const PROVIDER_TIMEOUT_MS = 8000
const MAX_REPLY_BYTES = MIB
const MAX_CONNECTIONS = 64
const TLS_FAULT = /CERT|UNABLE_TO_(VERIFY|GET)|WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/
const TLS_FIX = "Check the URL's scheme and host. For a private authority, set certificate_authority_file."

function secretsIn(headers: ProviderRequest['headers'], body: unknown): (string | undefined)[] {
  const [scheme, credentials = ''] = new Headers(headers).get('authorization')?.split(' ') ?? []
  const password = scheme === 'Basic' ? percentDecode(atob(credentials).replace(/^[^:]*:/, '')) : undefined
  const fields = [...new URLSearchParams(String(body ?? ''))].filter(([name]) =>
    /token|secret|code|assertion$/.test(name),
  )
  return [credentials, password, ...fields.map(([, value]) => value)]
}

/**
 * Every request to the provider goes through this, for its trusted authorities, proxy variables and limits. It
 * follows no redirects and decompresses nothing. A failure that is worth a retry throws an `UnavailableError`.
 */
export function createProviderFetch(extraAuthorities: string | undefined): ProviderFetch {
  const limits = { maxResponseSize: MAX_REPLY_BYTES, connections: MAX_CONNECTIONS }
  let [plain, secure]: (Dispatcher | undefined)[] = []
  // Loading the authorities costs time and memory.
  const agentFor = (url: URL) => {
    if (needsTls(url)) secure ??= outboundAgent({ ca: trustedAuthorities(extraAuthorities) }, limits)
    plain ??= outboundAgent(undefined, limits)
    return secure ?? plain
  }

  return async (location, { method = 'GET', headers, body } = {}) => {
    const url = new URL(location)
    let status = 0
    try {
      const reply = await agentFor(url).request({
        origin: url.origin,
        path: url.pathname + url.search,
        method,
        headers: {
          accept: 'application/json',
          ...Object.fromEntries(new Headers(headers)),
          'user-agent': 'limen',
        },
        body: body ? String(body) : null,
        signal: AbortSignal.timeout(PROVIDER_TIMEOUT_MS),
      })
      const bytes = await reply.body.arrayBuffer()
      status = reply.statusCode
      const replyHeaders = Object.entries(reply.headers).map(([name, value]) => [name, String(value)])
      const response = new Response(bytes.byteLength > 0 ? bytes : null, { status, headers: replyHeaders })
      const isTemporary = status >= 500 || status === 408 || status === 429
      if (!isTemporary) return response
      const description = await descriptionOf(response, secretsIn(headers, body))
      throw new Error(`it answered ${status}${description ? ` (${description})` : ''}`)
    } catch (error) {
      const detail = `${url.origin}${url.pathname}: ${describeError(error)}`
      if (error instanceof SetupError) throw new ProviderSetupError(error.message, error.fix)
      if (TLS_FAULT.test(errorCode(error) ?? '')) throw new ProviderSetupError(detail, TLS_FIX)
      throw new (status === 429 ? Throttled : UnavailableError)('provider', detail)
    }
  }
}
