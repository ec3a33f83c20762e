// Reads the JSON-RPC message in a request to an MCP server. The server will parse the same bytes with a parser of its
// own, so anything that two parsers could read differently is a fault, which counts against a rule on tools.

import { isUtf8 } from 'node:buffer'
import { isRecord } from '../../common/objects.ts'
import type { RequestHeaders } from '../../http/client.ts'
import type { McpMessage } from '../../policy/input.ts'
import type { HttpRequest } from '../check.ts'
import { outerKeys } from './outer-keys.ts'

export type Fault =
  | `mcp-body-${'missing' | 'too-large' | 'cut-short' | 'encoded' | 'malformed' | 'batched' | 'ambiguous'}`
  | 'mcp-headers-differ'
  | 'mcp-upgrade'

export interface Message extends McpMessage {
  /** Absent in a notification, to which no answer is due. */
  id?: string | number | undefined
  fault?: Fault | undefined
}

export const CALL_TOOL = 'tools/call'
const MAX_NAME_LENGTH = 1024
const TOP_KEYS = ['jsonrpc', 'id', 'method', 'params', 'result', 'error']
const PLAIN_JSON = /^application\/json\s*(?:;\s*charset="?utf-8"?\s*)?$/i
/** A server might trim such a name, cut it at a NUL, or replace a lone surrogate. */
const UNCLEAR_NAME = /^\s|\s$|[\p{Cc}\p{Cs}]/u

export function readMessage(
  request: Pick<HttpRequest, 'method' | 'headers' | 'body'>,
  limit: number,
): Message {
  const { method, headers } = request
  // The messages of a WebSocket would pass unseen.
  if (headers.get('upgrade') !== undefined) return { fault: 'mcp-upgrade' }
  const body = typeof request.body === 'string' ? Buffer.from(request.body) : request.body
  const announced = Number(headers.get('content-length') ?? body.length)
  const hasBody = announced !== 0 || body.length > 0 || headers.get('transfer-encoding') !== undefined
  if (!hasBody && /^(GET|HEAD|DELETE)$/.test(method)) return agreeing({}, headers)

  if (Math.max(announced, body.length) > limit) return { fault: 'mcp-body-too-large' }
  if (body.length === 0) return { fault: 'mcp-body-missing' }
  if (announced !== body.length || headers.get('x-envoy-auth-partial-body') === 'true') {
    return { fault: 'mcp-body-cut-short' }
  }
  const isPlain =
    /^identity$/i.test(headers.get('content-encoding') || 'identity') &&
    PLAIN_JSON.test(headers.get('content-type') ?? 'application/json')
  if (!isPlain || !isUtf8(body)) return { fault: 'mcp-body-encoded' }
  const message = parse(body.toString())
  return message.fault ? message : agreeing(message, headers)
}

function parse(text: string): Message {
  if (/^\s*\[/.test(text)) return { fault: 'mcp-body-batched' }
  let keys: ReturnType<typeof outerKeys>
  let value: unknown
  try {
    keys = outerKeys(text)
    value = JSON.parse(text)
  } catch {
    return { fault: 'mcp-body-malformed' }
  }
  if (!isRecord(value)) return { fault: 'mcp-body-malformed' }
  if (areAmbiguous(keys.top, TOP_KEYS)) return { fault: 'mcp-body-ambiguous' }
  const { method, params, id: given } = value
  // The client's answer to a request from the server.
  if (method === undefined && ('result' in value || 'error' in value)) return {}

  const id = typeof given === 'number' || isName(given) ? given : undefined
  if (!isName(method)) return { id, fault: 'mcp-body-malformed' }
  if (fold(method) !== fold(CALL_TOOL)) return { id, method }
  const tool = isRecord(params) ? params.name : undefined
  if (method !== CALL_TOOL || areAmbiguous(keys.params, ['name'])) return { id, fault: 'mcp-body-ambiguous' }
  if (!isName(tool)) return { id, method, fault: 'mcp-body-malformed' }
  return UNCLEAR_NAME.test(tool) ? { id, method, fault: 'mcp-body-ambiguous' } : { id, method, tool }
}

const isName = (value: unknown): value is string =>
  typeof value === 'string' && value.length <= MAX_NAME_LENGTH

/** Go's parsers ignore case, by Unicode's rules, and may ignore `_` and `-`. C's stop at a NUL. */
const fold = (key: string): string =>
  key
    .normalize('NFKC')
    .toUpperCase()
    .replace(/\0.*/s, '')
    .replace(/[^A-Z]/g, '')

/** Whether a key is there twice, could pass for one that `matters`, or could lend such a key to its object. */
function areAmbiguous(keys: string[], matters: string[]): boolean {
  const folded = matters.map(fold)
  const isLookalike = (key: string) => !matters.includes(key) && folded.includes(fold(key))
  return new Set(keys).size < keys.length || keys.includes('__proto__') || keys.some(isLookalike)
}

/** A gateway behind Limen may go by these headers rather than by the body. Older clients send neither. */
function agreeing(message: Message, headers: RequestHeaders): Message {
  const [method, name] = [headers.get('mcp-method'), headers.get('mcp-name')]
  const encoded = /^=\?base64\?(.*)\?=$/.exec(name ?? '')?.[1]
  const isSameTool =
    encoded === undefined
      ? name === message.tool
      : encoded === Buffer.from(message.tool ?? '').toString('base64')
  const differs =
    (method !== undefined && method !== message.method) ||
    (name !== undefined && message.tool !== undefined && !isSameTool)
  return differs ? { ...message, fault: 'mcp-headers-differ' } : message
}
