// What kind of client made a request, as far as its headers tell. The rest of `http` builds the reply that suits it.

import { randomUUID } from 'node:crypto'
import { preferredFormat } from './accept.ts'

/** What is known of a request beyond its own text. A check works it out, and so does the HTTP service. */
export interface ClientInfo {
  /** The Host header, as sent. */
  host: string
  ip: string
  requestId: string
}

/** Envoy's id for the request, unless a client has put something odd in its place. */
export function requestIdOf(headers: RequestHeaders): string {
  const id = headers.get('x-request-id')
  return id && /^[\w.-]{1,128}$/.test(id) ? id : randomUUID()
}

/** Header values by lower-case name, with repeats joined. */
export type RequestHeaders = Pick<ReadonlyMap<string, string>, 'get'>

export const headersOf = (request: Request): RequestHeaders => ({
  get: (name) => request.headers.get(name) ?? undefined,
})

const EVENT_STREAM = /text\/event-stream/i
const GRPC_CONTENT_TYPE = /^application\/grpc(?:$|[+;]|-web(?:-text|\+))/

export const isGrpc = (headers: RequestHeaders): boolean =>
  GRPC_CONTENT_TYPE.test(headers.get('content-type') ?? '')

/** Git itself, and the libraries that speak its protocol. They would follow a redirect to a page that they can't use. */
export const isGit = (headers: RequestHeaders): boolean =>
  /^(?:git|git-lfs|jgit|go-git)\//i.test(headers.get('user-agent') ?? '')

/** A tunnel, a WebSocket, another upgrade or an event stream, which may stay open for ever. */
export const isEndless = (method: string, headers: RequestHeaders): boolean =>
  method === 'CONNECT' ||
  headers.get('upgrade') !== undefined ||
  EVENT_STREAM.test(headers.get('accept') ?? '')

export const asksForPage = (headers: RequestHeaders): boolean =>
  preferredFormat(headers.get('accept')) === 'html' && !!headers.get('accept')?.includes('text/html')

/** Whether a browser's `fetch` made the request, as a service worker's does. It may follow no redirect to another host. */
export const isFetchedByScript = (headers: RequestHeaders): boolean =>
  headers.get('sec-fetch-dest') === 'empty' &&
  /^(cors|same-origin)$/.test(headers.get('sec-fetch-mode') ?? '')

/** Whether the client is a browser. Every browser sends these headers with a navigation, and programs don't. */
export function runsScripts(headers: RequestHeaders): boolean {
  return (
    headers.get('upgrade-insecure-requests') === '1' && !!headers.get('user-agent')?.startsWith('Mozilla/')
  )
}

export const isXhr = (headers: RequestHeaders): boolean =>
  headers.get('x-requested-with')?.toLowerCase() === 'xmlhttprequest'

/** Whether a redirect to a login page could work: that is, no script or program made the request. */
export function isNavigation(headers: RequestHeaders): boolean {
  const mode = headers.get('sec-fetch-mode')
  // A page load that a service worker passes on has the mode `same-origin`. Only this header tells it from a script's.
  const isRelayedPageLoad = mode === 'same-origin' && headers.get('upgrade-insecure-requests') === '1'
  const isScriptMode = mode === 'cors' || mode === 'same-origin' || mode === 'websocket'
  if ((isScriptMode && !isRelayedPageLoad) || isGrpc(headers) || isGit(headers)) return false
  if (isXhr(headers)) return false
  // Traefik's checks lack Upgrade.
  if (headers.get('upgrade')?.toLowerCase() === 'websocket' || headers.get('sec-websocket-key')) return false
  return preferredFormat(headers.get('accept')) === 'html'
}
