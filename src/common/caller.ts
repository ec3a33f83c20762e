import { randomUUID } from 'node:crypto'
import type { RequestHeaders } from './refusal.ts'

/** What the web app is told beside the HTTP request itself, by Check or by its own listener. */
export interface Caller {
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
