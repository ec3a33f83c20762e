// What an MCP client is told when its request may not pass. It is never redirected: a 401 starts its login, and any
// other refusal is a JSON-RPC error, which it can show to its user or its model.

import { trimSlash } from '../../common/text.ts'
import { CORS_PREFLIGHT, CORS_RESPONSE, RESOURCE_METADATA_PATH } from '../../http/oauth-paths.ts'
import type { Reply } from '../../http/reply.ts'
import { stepUpChallenge } from '../../http/step-up.ts'
import type { Decision } from '../../policy/decide.ts'
import { asLocation } from '../../routing/redirects.ts'
import { isOlderTransport } from '../../routing/resource.ts'
import type { Check } from '../check.ts'
import { deviceLink } from '../device-link.ts'
import type { Fault } from './message.ts'

/** Pomerium's code for a denial. */
const INVALID_PARAMS = -32602
const INVALID_REQUEST = -32600
const HEADER_MISMATCH = -32020

const FAULTS: Record<Exclude<Fault, 'mcp-body-too-large'>, string> = {
  'mcp-body-missing':
    'No body reached Limen. If one was sent, Envoy must pass it on by with_request_body; see docs/mcp.md.',
  'mcp-body-cut-short':
    "Only a part of the body reached Limen. Raise max_request_bytes in Envoy's with_request_body.",
  'mcp-body-encoded': 'The body must be application/json in UTF-8, and not compressed.',
  'mcp-body-malformed': 'The body is not one JSON-RPC message, or is past the limits in docs/mcp.md.',
  'mcp-body-batched': 'A batch is not accepted. Send each message by itself.',
  'mcp-body-ambiguous':
    'The body could be read in two ways. Write each key once, and spell keys and names exactly.',
  'mcp-headers-differ': 'Mcp-Method or Mcp-Name differs from the body.',
  'mcp-upgrade': 'Rules on tools cannot see into an upgraded connection. Use the Streamable HTTP transport.',
}

export const PREFLIGHT_REPLY: Reply = { status: 204, headers: Object.entries(CORS_PREFLIGHT), body: '' }

const json = (status: number, body: object, more: Record<string, string> = {}): Reply => ({
  status,
  headers: Object.entries({
    'content-type': 'application/json',
    'cache-control': 'no-store',
    ...CORS_RESPONSE,
    ...more,
  }),
  body: JSON.stringify(body),
})

const rpcError = ({ mcp, request }: Check, status: number, code: number, message: string): Reply =>
  json(status, {
    jsonrpc: '2.0',
    id: mcp?.id ?? null,
    error: { code, message, data: { request_id: request.requestId } },
  })

/** RFC 9728's 401, from which a client finds out how to sign in. */
export function challenge({ site, request, route, credentials, principal }: Check): Reply {
  const path = request.path === '/' ? '' : asLocation(request.path).replace(/["\\]/g, encodeURIComponent)
  const hadToken = credentials.token ?? credentials.bearer
  const start = principal
    ? `${stepUpChallenge(route.stepUp ?? {})},`
    : `Bearer${hadToken ? ' error="invalid_token",' : ''}`
  const message = principal
    ? 'This needs a more recent or a stronger login.'
    : `This is an MCP server. Add ${trimSlash(site.origin + path)} to an MCP client, which will have you sign in.`
  return json(
    401,
    { error: 'Unauthenticated', request_id: request.requestId, message },
    { 'www-authenticate': `${start} resource_metadata="${site.origin}${RESOURCE_METADATA_PATH}${path}"` },
  )
}

export function mcpRefusal(check: Check, decision: Exclude<Decision, { kind: 'allow' }>): Reply {
  const { route, principal, mcp } = check
  const mayNeedToken = !principal && route.policy.asksForLogin
  if (decision.kind === 'login' || mayNeedToken) return challenge(check)

  const fault = mcp?.fault && decision.reasons.includes(mcp.fault) ? mcp.fault : undefined
  if (fault === 'mcp-body-too-large') {
    const message = `The body is past the limit of ${route.mcpServer?.maxRequestBytes} bytes. The route's mcp.server.max_request_bytes raises it.`
    return rpcError(check, 413, INVALID_REQUEST, message)
  }
  if (fault) {
    return rpcError(
      check,
      400,
      fault === 'mcp-headers-differ' ? HEADER_MISMATCH : INVALID_REQUEST,
      FAULTS[fault],
    )
  }

  const message =
    decision.kind === 'device'
      ? `Access denied. Verify your device in the browser that allowed this client, at ${deviceLink(check, decision.deviceType)}`
      : 'Access denied. If you should have access, send the request ID to your administrator.'
  // With any other status, a client would take the connection for broken, rather than one call for refused. A client
  // of the older transport reads answers only from its stream, and would wait in vain.
  const readsAnswer = mcp?.id !== undefined && !isOlderTransport(principal?.resource?.url ?? '')
  return rpcError(check, readsAnswer ? 200 : 403, INVALID_PARAMS, message)
}
