// Reads the provider's HTTP replies. It loads no library, as the presets use it.

import { SECOND_MS } from '../common/clock.ts'
import { ProviderSetupError, UnavailableError } from '../common/errors.ts'
import { isRecord } from '../common/objects.ts'
import { safeDescription } from './description.ts'
import { ProviderRefusal } from './provider.ts'

export interface ProviderRequest {
  method?: string
  headers?: Record<string, string> | Headers
  body?: unknown
}

export type ProviderFetch = (url: string, request?: ProviderRequest) => Promise<Response>

export const withBearer = (token: string): ProviderRequest => ({
  headers: { authorization: `Bearer ${token}` },
})

/** The provider's rate limit, which one user may be able to use up for themselves. */
export class Throttled extends UnavailableError {}

export class MissingDocument extends ProviderSetupError {}

/** With `fix`, a reply that is no such document is a fault of the set-up, and not an outage. */
export async function readJson(response: Response, what: string, fix?: string): Promise<unknown> {
  const body = response.ok ? await response.json().catch(() => undefined) : undefined
  if (typeof body === 'object' && body !== null) return body
  const detail = `${what} answered ${response.status}${response.ok ? ' without JSON' : ''}`
  throw fix ? new MissingDocument(detail, fix) : new UnavailableError('provider', detail)
}

/** What an error reply says of itself: in OAuth's fields, in a Bearer challenge, or as Graph, Google and GitHub do. */
export async function descriptionOf(
  response: Response,
  secrets: readonly (string | undefined)[],
): Promise<string | undefined> {
  const body: unknown = await response.json().catch(() => undefined)
  const { error, error_description, errorSummary, message } = isRecord(body)
    ? body
    : ({} as Record<string, unknown>)
  const parts = isRecord(error)
    ? [error.code, error.message]
    : [error, error_description ?? errorSummary ?? message]
  const challenge = response.headers.get('www-authenticate') ?? ''
  const inChallenge = [...challenge.matchAll(/\berror(?:_description)?="([^"]*)"/g)].map(([, value]) => value)
  const [inBody, inHeader] = [parts, inChallenge].map((each) =>
    each.filter((part) => typeof part === 'string').join(': '),
  )
  return safeDescription(inBody || inHeader, secrets)
}

const MAX_PAGES = 50
/** Less than a stale session's request is held, so that it does not pass on its old groups. */
export const MAX_LOOKUP_MS = 5000

export function tooSlow(): never {
  throw new UnavailableError('provider', 'its list took longer than the limit of 5 seconds')
}

/** All the items of a paged list. `nextUrl` must stay on the first page's origin, since each request has the token. */
export async function readPages(
  firstUrl: string,
  readPage: (url: string) => Promise<{ items: unknown; nextUrl: unknown }>,
): Promise<Record<string, unknown>[]> {
  const all: unknown[] = []
  const deadline = performance.now() + MAX_LOOKUP_MS
  let url: unknown = firstUrl
  for (let pages = 0; url; pages++) {
    if (pages === MAX_PAGES) throw new ProviderRefusal(`its list is past the limit of ${MAX_PAGES} pages`)
    // The caller has given up by then.
    if (performance.now() > deadline) break
    if (URL.parse(String(url))?.origin !== new URL(firstUrl).origin) {
      throw new UnavailableError('provider', 'its list goes on at another host')
    }
    const { items, nextUrl } = await readPage(String(url))
    if (!Array.isArray(items)) throw new UnavailableError('provider', 'its reply holds no list')
    all.push(...items)
    url = nextUrl
  }
  return url ? tooSlow() : all.filter(isRecord)
}

/** When a lifetime in seconds, such as `expires_in`, ends. Zero stands for never. */
export const expiryOf = (seconds: unknown, nowMs: number): number | undefined =>
  Number(seconds) > 0 ? nowMs + Math.round(Number(seconds) * SECOND_MS) : undefined
