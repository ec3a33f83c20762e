// Client ID metadata documents: a client's id is an HTTPS URL, which serves its metadata.

import { LRUCache } from 'lru-cache'
import { type Clock, HOUR_MS, MINUTE_MS, SECOND_MS } from '../common/clock.ts'
import { describeError } from '../common/errors.ts'
import { toList } from '../common/objects.ts'
import { Allowance } from '../http/allowance.ts'
import { type ClientMetadata, readMetadata } from './client-metadata.ts'
import { OAuthError } from './error.ts'
import type { Fetched } from './public-fetch.ts'

const MAX_URL_LENGTH = 1024
const MAX_CACHED = 500
const [DEFAULT_KEEP_MS, MAX_KEEP_MS] = [5 * MINUTE_MS, HOUR_MS]

/** Gives nothing unless the id is such a URL, written so that parsing changes nothing, as it would a dot segment. */
export function documentUrl(id: string): URL | undefined {
  const url =
    id.length <= MAX_URL_LENGTH && id.startsWith('https://') && !id.includes('#') ? URL.parse(id) : null
  return url?.href === id && url.pathname !== '/' && !url.username && !url.password ? url : undefined
}

function keepMs(cacheControl = ''): number {
  if (/no-store|no-cache/i.test(cacheControl)) return 0
  const seconds = /\bmax-age=(\d+)/i.exec(cacheControl)?.[1]
  return seconds ? Math.min(Number(seconds) * SECOND_MS, MAX_KEEP_MS) : DEFAULT_KEEP_MS
}

function readDocument(url: URL, body: string): ClientMetadata {
  let json: unknown
  try {
    json = JSON.parse(body)
  } catch {
    // The parser's message would quote the body.
    throw new Error('it is not JSON')
  }
  const { fields, ...metadata } = readMetadata(json)
  if (fields.client_id !== url.href) throw new Error('its client_id is not its own URL')
  if (typeof fields.client_name !== 'string') throw new Error('it has no client_name')
  const methods = [
    fields.token_endpoint_auth_method,
    ...toList(fields.token_endpoint_auth_methods_supported),
  ].filter(Boolean)
  if ((methods.length > 0 && !methods.includes('none')) || 'client_secret' in fields) {
    throw new Error('its token_endpoint_auth_method is not none')
  }
  return metadata
}

export class ClientDocuments {
  readonly #cache = new LRUCache<string, { metadata: ClientMetadata; untilMs: number }>({ max: MAX_CACHED })
  readonly #clock: Clock
  readonly #fetch: (url: URL) => Promise<Fetched>
  readonly #fetches: Allowance

  constructor(clock: Clock, fetch: (url: URL) => Promise<Fetched>) {
    this.#clock = clock
    this.#fetch = fetch
    this.#fetches = new Allowance(clock, { burst: 20, everyMs: 3 * SECOND_MS })
  }

  /** Only a user who has signed in can cause a fetch. A failure is not cached. */
  async get(url: URL, userId: string): Promise<ClientMetadata> {
    const cached = this.#cache.get(url.href)
    if (cached && this.#clock() < cached.untilMs) return cached.metadata
    if (!this.#fetches.take(userId)) {
      throw new OAuthError(
        'temporarily_unavailable',
        'Too many clients were looked up for you. Wait a few seconds, then try again.',
        429,
      )
    }
    try {
      const { body, cacheControl } = await this.#fetch(url)
      const metadata = readDocument(url, body)
      this.#cache.set(url.href, { metadata, untilMs: this.#clock() + keepMs(cacheControl) })
      return metadata
    } catch (error) {
      const cause = describeError(error).replace(/\.$/, '')
      throw new OAuthError(
        'invalid_client',
        `The client's description at ${url.hostname} cannot be used: ${cause}. Try again, or tell the client's makers.`,
      )
    }
  }
}
