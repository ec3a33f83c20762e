import { SECRET_NAME } from '../common/secret-names.ts'
import { suggestion } from '../common/spelling.ts'
import type { Route, Settings } from './config.ts'
import type { Problems } from './problems.ts'
import { isToken } from './schema/network-types.ts'

/** Pomerium's, and then Limen's own. */
const DEFAULT_FIELDS = [
  ...(['upstream-cluster', 'method', 'authority', 'path', 'user-agent', 'referer', 'forwarded-for'] as const),
  ...(['request-id', 'duration', 'size', 'response-code', 'response-code-details'] as const),
  ...(['request-size', 'response-flags', 'route', 'upstream-host', 'upstream-failure', 'ip'] as const),
]
const FIELDS = [...DEFAULT_FIELDS, 'query', 'protocol', 'client-certificate', 'cluster-stat-name'] as const

export type AccessLogField = (typeof FIELDS)[number]

export const HEADER_FIELD_PREFIX = 'headers.'
/** These hold a credential, or a URL whose query may. */
const SECRET_HEADER = new RegExp(
  `${SECRET_NAME}|^x.pomerium.|^sec.websocket.protocol$|^referer$|ur[il]$|path$`,
)

/** The fields to log: those of `access_log_fields` that exist and can't hold a secret. */
export function accessLogFields(settings: Settings, routes: readonly Route[], problems: Problems): string[] {
  if (!settings.access_log_fields) return DEFAULT_FIELDS
  const written = settings.access_log_fields.map((field) => field.toLowerCase())
  return written.filter((field, index) => {
    const leaveOut = (why: string, fix: string) => {
      problems.warn(['access_log_fields', index], `is left out: ${why}`, fix)
      return false
    }
    if (FIELDS.some((known) => known === field)) return true
    const header = field.startsWith(HEADER_FIELD_PREFIX) ? field.slice(HEADER_FIELD_PREFIX.length) : ''
    // Envoy's format gives `%` a meaning of its own.
    if (!isToken(header) || header.includes('%')) {
      return leaveOut('there is no such field', suggestion(field, [...FIELDS, 'headers.NAME']))
    }
    // Envoy logs a header as it sent it to the app.
    const isSecret = SECRET_HEADER.test(header) || routes.some((route) => route.requestHeaders.has(header))
    return !isSecret || leaveOut('this header may hold a secret', 'Remove it.')
  })
}
