import { toList } from '../common/objects.ts'
import { trimSlash } from '../common/text.ts'
import type { IdpClient } from '../config/config.ts'
import { presetFor } from './presets/index.ts'
import { mayChooseIssuer } from './presets/preset.ts'
import type { Claims } from './provider.ts'

/**
 * The clients at the provider that a token says it is from, with those that it is addressed to first. The claims are
 * not verified, so this only picks whom to ask. No other provider may be shown the token.
 */
export function clientsAtIssuer(claims: Claims, clients: readonly IdpClient[]): IdpClient[] {
  const issuer = String(claims.iss)
  const exact = clients.filter(({ url }) => trimSlash(url) === trimSlash(issuer))
  const mayBeTenant = (client: IdpClient) => {
    const preset = presetFor(client)
    return mayChooseIssuer(preset, client.url, issuer) || preset.otherIssuer?.(claims) === issuer
  }
  const rank = ({ clientId }: IdpClient) => (toList(claims.aud).includes(clientId) ? 0 : 1)
  return [...new Set([...exact, ...clients.filter(mayBeTenant)])].sort((a, b) => rank(a) - rank(b))
}
