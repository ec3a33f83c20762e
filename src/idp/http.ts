import { unescape as percentDecode } from 'node:querystring'
import type { Dispatcher } from 'undici'
import { withTimeout } from '../common/clock.ts'
import {
  describeError,
  errorCode,
  isUntrusted,
  ProviderSetupError,
  SetupError,
  UnavailableError,
} from '../common/errors.ts'
import { MIB } from '../common/memory.ts'
import { wasHandedOver } from '../http/hand-over.ts'
import { outboundAgent } from '../http/outbound.ts'
import { needsTls, proxyAdvice } from '../http/proxy-variables.ts'
import { trustedAuthorities } from '../http/trust.ts'
import { descriptionOf, type ProviderFetch, type ProviderRequest, Throttled } from './replies.ts'

/** Under Envoy's ten seconds for a check, so that the user gets Limen's page and not a bare 503. */
export const PROVIDER_TIMEOUT_MS = 8000
const MAX_REPLY_BYTES = MIB
const MAX_CONNECTIONS = 64
const NOT_TLS = /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/
const TLS_FIX = "Check the URL's scheme and host. For a private authority, set certificate_authority_file."

function notConnected(): never {
  throw new Error('no connection was made within 8 seconds')
}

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
    let [status, isProvidersOwn] = [0, false]
    try {
      const sending = agentFor(url).request({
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
      // The signal takes effect only once there is a connection.
      const reply = await withTimeout(PROVIDER_TIMEOUT_MS, sending, notConnected)
      const bytes = await reply.body.arrayBuffer()
      status = reply.statusCode
      const replyHeaders = Object.entries(reply.headers).map(([name, value]) => [name, String(value)])
      const response = new Response(bytes.byteLength > 0 ? bytes : null, { status, headers: replyHeaders })
      isProvidersOwn =
        !wasHandedOver(reply) || !mayBeProxys(response, !!body || new Headers(headers).has('authorization'))
      const isTemporary = status >= 500 || status === 408 || status === 429
      if (!isTemporary && (status !== 403 || isProvidersOwn)) return response
      const description = await descriptionOf(response, secretsIn(headers, body))
      throw new Error(`it answered ${status}${description ? ` (${description})` : ''}`)
    } catch (error) {
      throw failureOf(url, error, { status, isProvidersOwn })
    }
  }
}

/** A provider refuses credentials in JSON, with a challenge or with a bare status. A proxy refuses with a page. */
function mayBeProxys({ headers }: Response, sentCredentials: boolean): boolean {
  const type = headers.get('content-type') ?? ''
  if (type.includes('json') || headers.has('www-authenticate')) return false
  return type.includes('html') || !sentCredentials
}

function failureOf(
  url: URL,
  error: unknown,
  { status, isProvidersOwn }: { status: number; isProvidersOwn: boolean },
): UnavailableError {
  if (error instanceof SetupError) return new ProviderSetupError(error.message, error.fix)
  const proxy = isProvidersOwn ? undefined : proxyAdvice(url)
  const detail = `${url.origin}${url.pathname}${proxy?.through ?? ''}: ${describeError(error)}`
  const code = errorCode(error) ?? ''
  if (isUntrusted(code)) return new ProviderSetupError(detail, TLS_FIX)
  if (NOT_TLS.test(code)) return new ProviderSetupError(detail, proxy?.fix ?? TLS_FIX)
  return new (status === 429 ? Throttled : UnavailableError)('provider', detail, proxy?.fix)
}
