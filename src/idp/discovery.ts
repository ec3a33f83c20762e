import * as oidc from 'openid-client'
import type { Clock } from '../common/clock.ts'
import { ProviderSetupError } from '../common/errors.ts'
import { trimSlash } from '../common/text.ts'
import type { IdpClient } from '../config/config.ts'
import { DEFAULT_PROVIDER_URLS } from '../config/idp.ts'
import { PROVIDER_TIMEOUT_MS } from './http.ts'
import { CLOCK_LEEWAY_SECONDS } from './jwks.ts'
import { isMultiTenant } from './presets/entra.ts'
import { betterPreset } from './presets/index.ts'
import { mayChooseIssuer, type Preset } from './presets/preset.ts'
import { type ProviderFetch, readJson } from './replies.ts'

const CHECK_URL =
  "Set idp_provider_url to the provider's issuer: with its realm, tenant or path, and without /.well-known/openid-configuration."

export const discoveryUrlOf = ({ url, discoveryUrl }: IdpClient): string =>
  discoveryUrl ?? `${trimSlash(url)}/.well-known/openid-configuration`

export async function discover(
  client: IdpClient,
  preset: Preset,
  fetch: ProviderFetch,
): Promise<oidc.ServerMetadata> {
  const location = discoveryUrlOf(client)
  const metadata = (await readJson(await fetch(location), location, CHECK_URL)) as oidc.ServerMetadata
  const issuer = String(metadata.issuer)
  if (trimSlash(issuer) !== trimSlash(client.url) && !mayChooseIssuer(preset, client.url, issuer)) {
    throw new ProviderSetupError(
      `it calls itself ${issuer.slice(0, 200)}`,
      `Set idp_provider_url to that. If Limen can't reach it there, also set idp_discovery_url to ${location}.`,
    )
  }
  for (const name of ['authorization_endpoint', 'token_endpoint', 'jwks_uri'] as const) {
    if (!/^https?:\/\//.test(String(metadata[name]))) {
      throw new ProviderSetupError(`its discovery document has no ${name}`, CHECK_URL)
    }
  }
  if (!preset.revocationPath) return metadata
  return {
    revocation_endpoint: new URL(preset.revocationPath, metadata.authorization_endpoint).href,
    ...metadata,
  }
}

const isListed = ({ scopes_supported: listed }: oidc.ServerMetadata, scope: string): boolean =>
  scope === 'openid' || !Array.isArray(listed) || listed.includes(scope)

/** The operator's scopes are sent as they are written. */
export const scopesFor = (client: IdpClient, preset: Preset, metadata: oidc.ServerMetadata): string[] =>
  client.scopes ?? preset.scopes.filter((scope) => !preset.guessesScopes || isListed(metadata, scope))

/** What the discovery document shows about a generic set-up that works, but not as well as it could. */
export function adviceOn(client: IdpClient, preset: Preset, metadata: oidc.ServerMetadata) {
  if (!preset.guessesScopes) return []
  const better = betterPreset(metadata)
  const leftOut = client.scopes ? [] : preset.scopes.filter((scope) => !isListed(metadata, scope))
  return [
    better && {
      message: `the provider looks like ${better.name}, and without that preset ${better.loss}`,
      fix: `Set idp_provider: ${better.name}. Nobody is signed out by that.`,
    },
    leftOut.length > 0 && {
      message: `the provider does not list ${leftOut.join(' or ')} among its scopes, so Limen does not ask for that`,
      fix: 'If the provider supports it after all, name all the scopes in idp_scopes.',
    },
  ].filter((advice) => !!advice)
}

export async function configure(
  client: IdpClient,
  metadata: oidc.ServerMetadata,
  { auth = oidc.None(), fetch, clock }: { auth?: oidc.ClientAuth; fetch: ProviderFetch; clock: Clock },
): Promise<oidc.Configuration> {
  const ownMetadata = {
    [oidc.clockTolerance]: CLOCK_LEEWAY_SECONDS,
    [oidc.clockSkew]: Math.round((clock() - Date.now()) / 1000),
  }
  // The library fills the tenant in only when it believes that it discovered Microsoft's own host.
  const configuration = isMultiTenant(metadata.issuer)
    ? await oidc.discovery(new URL(`${DEFAULT_PROVIDER_URLS.azure}`), client.clientId, ownMetadata, auth, {
        [oidc.customFetch]: async () => Response.json(metadata),
      })
    : new oidc.Configuration(metadata, client.clientId, ownMetadata, auth)
  configuration[oidc.customFetch] = fetch
  configuration.timeout = PROVIDER_TIMEOUT_MS / 1000
  if ([client.url, client.discoveryUrl].some((url) => url?.startsWith('http:'))) {
    oidc.allowInsecureRequests(configuration)
  }
  return configuration
}
