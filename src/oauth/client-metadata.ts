// What a client says of itself (RFC 7591), in a registration or in a metadata document.

import { isLocalHost } from '../common/hosts.ts'
import { isRecord } from '../common/objects.ts'
import { OAuthError } from './error.ts'

const MAX_REDIRECT_URIS = 10
const MAX_NAME_LENGTH = 80
const LOOPBACK_PORT = /^(http:\/\/(?:localhost|127\.0\.0\.1|\[::1\]))(?::\d{1,5})?(?=[/?]|$)/
/** Any app on the user's device can claim a scheme of its own, so the specification allows none. */
const APP_SCHEME = /^(?!https?:|javascript:|data:|file:|blob:|vbscript:)[a-z][a-z0-9+.-]*:\//

export interface ClientMetadata {
  name: string
  redirectUris: string[]
}

function isAcceptable(uri: unknown): uri is string {
  // Parsers disagree on a backslash, and a user name can be made to look like the host.
  const url =
    typeof uri === 'string' &&
    /^https?:\/\/[^/@?]+([/?].*)?$/.test(uri) &&
    !/[^!-~]|[#\\]/.test(uri) &&
    URL.parse(uri)
  return !!url && (url.protocol === 'https:' || isLocalHost(url.hostname))
}

export function readMetadata(json: unknown): ClientMetadata & { fields: Record<string, unknown> } {
  if (!isRecord(json)) throw new OAuthError('invalid_client_metadata', 'The metadata must be a JSON object.')
  const { redirect_uris: listed, client_name: name } = json
  // A client may list its own scheme beside a loopback address, and can then use that address.
  const uris: unknown[] = Array.isArray(listed)
    ? listed.filter((uri) => typeof uri !== 'string' || !APP_SCHEME.test(uri))
    : []
  if (uris.length === 0 || uris.length > MAX_REDIRECT_URIS || !uris.every(isAcceptable)) {
    throw new OAuthError(
      'invalid_redirect_uri',
      `redirect_uris must list 1 to ${MAX_REDIRECT_URIS} URLs with no fragment, each https, or http on localhost.`,
    )
  }
  const visible = typeof name === 'string' ? name.replace(/[\p{C}\s]+/gu, ' ').trim() : ''
  return {
    name: [...visible].slice(0, MAX_NAME_LENGTH).join('') || 'Unnamed client',
    redirectUris: uris,
    fields: json,
  }
}

/** Exactly, but for the port of a loopback address, which a native app picks as it runs (RFC 8252). */
export const isRegistered = ({ redirectUris }: ClientMetadata, uri: string): boolean =>
  isAcceptable(uri) &&
  redirectUris.some((each) => each.replace(LOOPBACK_PORT, '$1') === uri.replace(LOOPBACK_PORT, '$1'))
