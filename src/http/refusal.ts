import { asksForPage, isGit, isGrpc, isNavigation, type RequestHeaders } from './client.ts'
import type { Reply } from './reply.ts'

const NEEDS_LOGIN = 'This needs a valid session or token. Sign in, then try again.'
const NOT_SENT = 'Nothing was sent, since this needs a valid session or token. Sign in, then send it again.'
const GIT_NEEDS_TOKEN = 'This needs a token from "limen token URL" as the password. Any user name will do.'

/** The command-line client knows this answer by its words. */
export const NO_PROVIDER = 'No identity provider is configured, so nobody can sign in.'
export const NOT_SET_UP =
  'Signing in is not set up correctly, and trying again will not help. Send the request ID to your administrator.'

export const isReading = (method: string): boolean => /^(GET|HEAD|OPTIONS|CONNECT)$/.test(method)

export const needsLogin = (method: string): string => (isReading(method) ? NEEDS_LOGIN : NOT_SENT)

export interface Refusal {
  status: number
  /** What happened and what to do next, in words for the user. */
  message: string
  requestId: string
  /** Where a browser signs in, and from there goes back. */
  loginUrl?: string | undefined
  /** The browser holds a form that it could send again. */
  hasUnsentForm?: boolean
  /** No person could pass. A page still links to the login, but a program is not sent there. */
  isForMachines?: boolean
  /** The `WWW-Authenticate` of a 401, if not the usual one. */
  challenge?: string | undefined
}

export const STATUS_TEXT: Record<number, string> = {
  400: 'Bad Request',
  401: 'Unauthenticated',
  403: 'Forbidden',
  404: 'Not Found',
  408: 'Request Timeout',
  414: 'URI Too Long',
  429: 'Too Many Requests',
  431: 'Request Header Fields Too Large',
  450: 'Device Unauthorized',
  495: 'Invalid Client Certificate',
  500: 'Internal Server Error',
  502: 'Bad Gateway',
  503: 'Service Unavailable',
  504: 'Gateway Timeout',
}
/** Every 401 must name a scheme in `WWW-Authenticate`. */
export const CHALLENGE = 'Pomerium'
const KUBERNETES_REASON: Record<number, string> = { 401: 'Unauthorized', 403: 'Forbidden', 404: 'NotFound' }
const GRPC_STATUS: Record<number, number> = { 400: 13, 401: 16, 403: 7, 404: 12, 429: 14, 503: 14 }
const GRPC_UNKNOWN = 2

/** The refusal in the form that a program expects, or nothing if the client should get a page. */
export function programRefusal(headers: RequestHeaders, refusal: Refusal): Reply | undefined {
  const { status, message, requestId, challenge } = refusal
  const error = STATUS_TEXT[status] ?? 'Error'
  if (headers.get('user-agent')?.includes('kubernetes/')) {
    const reason = KUBERNETES_REASON[status] ?? ''
    const body = { apiVersion: 'v1', kind: 'Status', status: 'Failure', message, reason, code: status }
    return json(status, body, challenge)
  }
  if (isGrpc(headers)) {
    const web = headers.get('content-type')?.startsWith('application/grpc-web')
    return {
      status,
      headers: [
        ['content-type', web ? 'application/grpc-web+json' : 'application/grpc+json'],
        ['grpc-status', String(GRPC_STATUS[status] ?? GRPC_UNKNOWN)],
        ['grpc-message', error],
        ...(challenge ? [['www-authenticate', challenge] satisfies [string, string]] : []),
      ],
      body: '',
    }
  }
  if (isGit(headers)) return gitRefusal(headers, refusal)
  if (asksForPage(headers)) return undefined
  if (status !== 401 && isNavigation(headers)) return undefined
  const loginUrl = refusal.isForMachines ? undefined : refusal.loginUrl
  return json(status, { error, request_id: requestId, message, login_url: loginUrl }, challenge)
}

/** Git sends a password only after a Basic challenge. It shows its user a body in plain text, and Git LFS one in JSON. */
function gitRefusal(headers: RequestHeaders, { status, message, requestId }: Refusal): Reply {
  const text = status === 401 ? GIT_NEEDS_TOKEN : message
  const reply = json(status, { message: text, request_id: requestId }, 'Basic realm="Limen", charset="UTF-8"')
  if (headers.get('accept')?.includes('json')) return reply
  const plain = reply.headers.filter(([name]) => name !== 'content-type')
  const body = `${text}\nRequest ID: ${requestId}\n`
  return { status, headers: [['content-type', 'text/plain; charset=utf-8'], ...plain], body }
}

function json(status: number, body: object, challenge = CHALLENGE): Reply {
  const headers: Reply['headers'] = [
    ['content-type', 'application/json'],
    ['cache-control', 'no-store'],
  ]
  if (status === 401) headers.push(['www-authenticate', challenge])
  return { status, headers, body: JSON.stringify(body) }
}
