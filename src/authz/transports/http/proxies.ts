// What each proxy says of the client's request, and what it makes of an answer. A proxy passes on a client's copy of
// any header that it does not set itself, so only the headers of the proxy that the path names are believed.

import { SetupError } from '../../../common/errors.ts'
import type { RequestHeaders } from '../../../http/client.ts'
import { ENVOY_PREFIX, PAGE_STATUS } from '../../../http/envoy-contract.ts'

export interface Original {
  method: string
  host: string
  /** The path and query. */
  target: string
}

export interface ProxyContract {
  /** `asked` is the check's own method, and what follows the proxy's name in its path. */
  original(headers: RequestHeaders, asked: { method: string; rest: string }): Original
  /** The status under which it passes a reply of Limen's to the client, and does not take that for an allow. */
  statusFor(status: number): number
  /**
   * How a header is kept from the app. With `listed`, the answer names it. Otherwise the proxy copies a fixed set of
   * headers from each answer, so one is left out of that or sent empty, and no other header can be removed.
   */
  removal: 'listed' | 'omitted' | 'emptied'
  /** It drops the reply's body, and gets that from a second check. */
  asksTwice?: 'first' | 'second'
}

function required(headers: RequestHeaders, name: string, form: RegExp): RegExpExecArray {
  const match = form.exec(headers.get(name) ?? '')
  if (match) return match
  throw new SetupError(`the proxy sent no usable ${name}`, 'Compare its config with docs/forward-auth.md.')
}

const METHOD = /^[\w!#$%&'*+.^`|~-]+$/
const isSuccess = (status: number): boolean => status < 300

const envoy: ProxyContract = {
  original: (headers, { method, rest }) => ({ method, host: headers.get('host') ?? '', target: rest }),
  statusFor: (status) => (status === 200 ? PAGE_STATUS : status),
  removal: 'listed',
}

const nginx: ProxyContract = {
  original(headers) {
    const [, host = '', target = ''] = required(headers, 'x-original-url', /^https?:\/\/([^/]*)(.*)$/s)
    return { method: required(headers, 'x-original-method', METHOD)[0], host, target }
  },
  // Any other status would become 500.
  statusFor: (status) => (status === 401 || status === 302 ? 401 : status >= 500 ? status : 403),
  removal: 'omitted',
  asksTwice: 'first',
}

/** Nothing that this answers can open a route, since nginx sends it to the client. */
const nginxReply: ProxyContract = { ...nginx, statusFor: (status) => status, asksTwice: 'second' }

const traefik: ProxyContract = {
  original: (headers) => ({
    method: required(headers, 'x-forwarded-method', METHOD)[0],
    host: required(headers, 'x-forwarded-host', /.+/s)[0],
    target: required(headers, 'x-forwarded-uri', /.+/s)[0],
  }),
  statusFor: (status) => (isSuccess(status) ? 403 : status),
  removal: 'omitted',
}

/** For a header that the answer lacks, some versions send the app a placeholder's name, or the client's own value. */
const caddy: ProxyContract = { ...traefik, removal: 'emptied' }

const BY_PATH = new Map([
  ['/nginx', nginx],
  ['/nginx/reply', nginxReply],
  ['/caddy', caddy],
  ['/traefik', traefik],
])

/** Envoy appends the client's path, so nothing after its prefix may name another proxy. Caddy appends the query. */
export function proxyAt(url: string): { proxy: ProxyContract; rest: string } | undefined {
  if (url.startsWith(`${ENVOY_PREFIX}/`)) return { proxy: envoy, rest: url.slice(ENVOY_PREFIX.length) }
  const proxy = BY_PATH.get(url.replace(/\/?(?:\?.*)?$/s, ''))
  return proxy && { proxy, rest: '' }
}
