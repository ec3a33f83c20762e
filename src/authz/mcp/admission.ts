// What a check does on an MCP route between learning the caller and deciding.

import { MAX_OWN_BODY_BYTES } from '../../http/envoy-contract.ts'
import { isOlderTransport } from '../../routing/resource.ts'
import type { Check } from '../check.ts'
import { readMessage } from './message.ts'

/** Fills in `check.mcp`. Gives the reason if the client must get a token first, whatever the policy says. */
export function admitToMcp(check: Check, maxRequestBytes: number): string | undefined {
  const { request, route, site, principal, credentials, outage, nowMs } = check
  // The older transport signs in again only for its stream, and that ends with the token.
  const { resource } = principal ?? {}
  const mayRenew = resource && (!isOlderTransport(resource.url) || isOlderTransport(request.path))
  if (mayRenew && nowMs >= resource.renewAtMs) {
    check.principal = undefined
    return 'token-expiring'
  }
  if (credentials.token && !principal && !outage) return 'token-invalid'
  // A page of another site can call this route from its visitor's browser, so the visitor's address must not count.
  const isFromOtherSite = (request.headers.get('origin') ?? site.origin) !== site.origin
  if (isFromOtherSite && !principal && !outage && !route.allow_public_unauthenticated_access) {
    return 'mcp-origin-foreign'
  }
  check.isAddressBorrowed = isFromOtherSite
  // A stranger who could sign in must not be able to have megabytes parsed.
  const isStranger = !principal && route.policy.asksForLogin
  check.mcp = readMessage(
    request,
    isStranger ? Math.min(MAX_OWN_BODY_BYTES, maxRequestBytes) : maxRequestBytes,
  )
  return undefined
}
