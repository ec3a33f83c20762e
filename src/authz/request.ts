import { type Caller, requestIdOf } from '../common/caller.ts'
import { CONTEXT, type Config } from '../config/config.ts'
import { CheckRequest, type HeaderValue } from '../gen/envoy/service/auth/v3/external_auth.ts'
import { clientAddress } from '../routing/client-address.ts'
import { withoutQuery } from '../routing/path.ts'

/** The request that Envoy asks about. */
export interface HttpCheck extends Caller {
  method: string
  /** The client's claim, and no proof of TLS. */
  scheme: string
  /** The path and query, as sent. */
  target: string
  path: string
  headers: ReadonlyMap<string, string>
  body: Buffer | string
  principal: string
  /** URL-encoded PEM. */
  certificate: string
  context: ReadonlyMap<string, string>
  routeId: string | undefined
}

/** Gives nothing for a Check that is not about an HTTP request, such as Istio sends for a TCP port. */
export function readCheck(message: Buffer, config: Config): HttpCheck | undefined {
  const { attributes } = CheckRequest.decode(message)
  const http = attributes?.request?.http
  if (!attributes || !http?.method) return undefined
  const { source, contextExtensions: context } = attributes
  const headers = http.headerMap?.headers.length ? joinRepeats(http.headerMap.headers) : http.headers
  const peer = source?.address?.socketAddress?.address ?? ''
  return {
    method: http.method,
    scheme: http.scheme,
    host: http.host,
    target: http.path,
    path: withoutQuery(http.path),
    headers,
    body: http.rawBody.length > 0 ? http.rawBody : http.body,
    ip: clientAddress(
      { peer, forwardedFor: headers.get('x-forwarded-for'), isAppended: context.has(CONTEXT.appendsPeer) },
      config,
    ),
    requestId: requestIdOf(headers),
    principal: source?.principal ?? '',
    certificate: source?.certificate ?? '',
    context,
    routeId: context.get(CONTEXT.routeId),
  }
}

function joinRepeats(lines: HeaderValue[]): Map<string, string> {
  const headers = new Map<string, string>()
  for (const { key, value, rawValue } of lines) {
    const text = rawValue?.toString() ?? value ?? ''
    const earlier = headers.get(key)
    headers.set(key, earlier === undefined ? text : earlier + (key === 'cookie' ? '; ' : ',') + text)
  }
  return headers
}
