// The OAuth client that a login provider's `idp_*` keys describe, and the checks of those keys.

import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { shortHash } from '../common/hash.ts'
import { isLocalHost } from '../common/hosts.ts'
import { trimSlash } from '../common/text.ts'
import type { IdpClient, IdpSettings, LoginProvider, PresetName, RouteSettings, Settings } from './config.ts'
import type { Path, Problems } from './problems.ts'

export const DEFAULT_PROVIDER_URLS: Partial<Record<PresetName, string>> = {
  apple: 'https://appleid.apple.com',
  azure: 'https://login.microsoftonline.com/common/v2.0',
  github: 'https://github.com',
  gitlab: 'https://gitlab.com',
  google: 'https://accounts.google.com',
  onelogin: 'https://openid-connect.onelogin.com/oidc',
}

const providerUrl = ({ idp_provider, idp_provider_url }: IdpSettings) =>
  idp_provider_url ?? (idp_provider && DEFAULT_PROVIDER_URLS[idp_provider])

/** The provider's own client, or the one that a route has there. */
export function idpClient(provider: LoginProvider, route?: RouteSettings): IdpClient | undefined {
  const { name, settings } = provider
  const url = providerUrl(settings)
  const clientId = route?.idp_client_id ?? settings.idp_client_id
  if (!settings.idp_provider || !url || !clientId) return undefined
  const hasOwnSecret = !!route?.idp_client_secret
  return {
    // Two names for one client must not share its sessions, since each has its own users.
    id: shortHash(`${name === DEFAULT_PROVIDER ? '' : `${name} `}${trimSlash(url)} ${clientId}`, 16),
    provider,
    preset: settings.idp_provider,
    url,
    discoveryUrl: settings.idp_discovery_url,
    clientId,
    clientSecret: route?.idp_client_secret ?? settings.idp_client_secret,
    assertionKey: hasOwnSecret ? undefined : settings.idp_client_assertion_key,
    assertionFile: hasOwnSecret ? undefined : settings.idp_client_assertion_file,
    scopes: scopesOf(settings),
    requestParams: settings.idp_request_params,
    usesUserinfo: settings.idp_userinfo,
    groupsClaim: settings.idp_groups_claim,
    refreshIntervalMs: settings.idp_refresh_interval,
  }
}

/** The keys without which nobody can sign in. Gives none if one of them has an error already. */
export function missingIdpKeys(settings: IdpSettings, path: Path, problems: Problems): string[] {
  if (problems.hasErrorAt(path, 'idp_provider', 'idp_provider_url', 'idp_client_id')) return []
  return [
    !settings.idp_provider && 'idp_provider',
    !providerUrl(settings) && 'idp_provider_url',
    !settings.idp_client_id && 'idp_client_id',
  ].filter((key) => key !== false)
}

/** Reports what keeps the route at `path` from signing anyone in at the top-level provider. */
export function reportMissingIdp(settings: Settings, path: Path, problems: Problems): void {
  const missing = missingIdpKeys(settings, [], problems)
  if (missing.length === 0) return
  problems.error(
    path,
    `needs an identity provider, but there is no ${missing.join(', ')}`,
    (settings.identity_providers
      ? "For a trusted issuer's tokens, set bearer_token_format: jwt. For people: "
      : '') +
      'Set them and idp_client_secret, in the file or the environment; "idp_provider: oidc" fits any ' +
      'OpenID Connect provider. Limen never falls back to a hosted service. If the route is for service ' +
      'accounts alone, put "service_account: true" beside each rule, under "and".',
  )
}

/** Limen sets these itself, and the login's safety rests on them. */
const FIXED_PARAMS = /^(client_id|redirect_uri|response_type|state|nonce|code_challenge(_method)?)$/

/** What `limen init` and the guides write where the provider's own value belongs. */
export const PLACEHOLDER = 'REPLACE_ME'

export function checkIdpSettings({ settings, path }: LoginProvider, problems: Problems): void {
  for (const key of ['idp_client_id', 'idp_client_secret'] as const) {
    if (settings[key] !== PLACEHOLDER) continue
    const fix = 'Register Limen as a client at the provider, and copy the value from there.'
    problems.warn([...path, key], 'is still the placeholder, so nobody can sign in', fix)
  }
  for (const key of ['idp_provider_url', 'idp_discovery_url'] as const) {
    const url = URL.parse(settings[key] ?? '')
    if (url?.protocol !== 'http:' || isLocalHost(url.hostname)) continue
    problems.warn(
      [...path, key],
      'is plain HTTP, so tokens and the client secret travel unencrypted',
      'Use https://.',
    )
  }
  if (settings.idp_provider_url?.includes('/.well-known/') && !settings.idp_discovery_url) {
    problems.warn(
      [...path, 'idp_provider_url'],
      'is the discovery document, and not the issuer',
      'Remove /.well-known/… from it.',
    )
  }
  const scopes = scopesOf(settings) ?? []
  const needsOpenId = settings.idp_provider !== 'github' && settings.idp_provider !== 'apple'
  if (needsOpenId && scopes.length > 0 && !scopes.includes('openid')) {
    problems.warn(
      [...path, 'idp_scopes'],
      'lacks openid, so no login can succeed',
      'It replaces the default scopes: list all of them.',
    )
  }
  checkClientCredentials(settings, path, problems)
  for (const name of Object.keys(settings.idp_request_params ?? {})) {
    if (FIXED_PARAMS.test(name)) {
      problems.error([...path, 'idp_request_params', name], 'is set by Limen', 'Remove it.')
    }
  }
}

const CREDENTIAL_KEYS = [
  'idp_client_secret',
  'idp_client_assertion_key',
  'idp_client_assertion_file',
] as const

function checkClientCredentials(settings: IdpSettings, path: Path, problems: Problems): void {
  const [first, second] = CREDENTIAL_KEYS.filter((key) => settings[key])
  if (second) {
    problems.error([...path, second], `conflicts with ${first}`, 'Keep one of the two.')
  } else if (first && first !== 'idp_client_secret' && /^(github|apple)$/.test(`${settings.idp_provider}`)) {
    problems.error([...path, first], `is not supported by ${settings.idp_provider}`, 'Set idp_client_secret.')
  } else if (!first && settings.idp_client_id && !problems.hasErrorAt(path, ...CREDENTIAL_KEYS)) {
    const fix = 'Set idp_client_secret, unless the provider knows it as a public client.'
    problems.warn([...path, 'idp_client_id'], 'has no secret', fix)
  }
}

const scopesOf = ({ idp_scopes: entries }: { idp_scopes: readonly string[] | undefined }) =>
  entries?.length ? entries.flatMap((entry) => entry.split(/\s+/)) : undefined
