// An allow over HTTP is a set of response headers, of which the proxy copies those that its config names.

import type { Config } from '../../../config/config.ts'
import type { RequestHeaders } from '../../../http/client.ts'
import { TOKEN_HEADER } from '../../../http/own-paths.ts'
import type { Header, RequestEdits } from '../../check.ts'
import { ASSERTION_HEADER, EMAIL_VERIFIED_HEADER } from '../../identity-headers.ts'
import type { ProxyContract } from './proxies.ts'

/** A proxy that replaces these in every request needs the client's own back when they stay as they are. */
const SHARED_WITH_APP = ['cookie', 'authorization']

/** The headers of which every allow has the last word, if only by their absence. */
export const alwaysDecided = ({ jwt_claims_headers: claims }: Config): string[] => [
  ...SHARED_WITH_APP,
  TOKEN_HEADER,
  ASSERTION_HEADER,
  EMAIL_VERIFIED_HEADER,
  ...(claims?.keys() ?? []),
]

export function allowHeaders(
  { set, remove }: RequestEdits,
  { removal }: ProxyContract,
  sent: RequestHeaders,
  config: Config,
): Header[] {
  if (removal === 'listed') {
    return remove.length > 0 ? [...set, ['x-envoy-auth-headers-to-remove', remove.join(',')]] : [...set]
  }
  const headers = [...set]
  for (const name of alwaysDecided(config)) {
    if (headers.some(([other]) => other === name)) continue
    const value = SHARED_WITH_APP.includes(name) && !remove.includes(name) ? sent.get(name) : undefined
    if (value || removal === 'emptied') headers.push([name, value ?? ''])
  }
  return headers
}
