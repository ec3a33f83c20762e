// Reads who may vouch for a caller: the login providers for people, and the trusted issuers for machines. They share
// one set of names, since a name starts each of its users' ids.

import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { isRecord } from '../common/objects.ts'
import type { IdpSettings, LoginProvider, Settings, TrustedIssuer } from './config.ts'
import { checkIdpSettings, missingIdpKeys } from './idp.ts'
import type { Path } from './problems.ts'
import type { Reader } from './reader.ts'
import { IDP_SETTINGS, KUBERNETES_ISSUER } from './schema/providers.ts'
import { ISSUER, LOGIN_PROVIDER } from './schema/sections.ts'
import type { Environment } from './schema/variables.ts'

const MAX_ENTRIES = 64
const NAME = /^[a-z0-9_][a-z0-9_.-]{0,63}$/

/** Any of these shows that a top-level provider is meant, so that routes don't fall back to all the others. */
const MEANS_A_PROVIDER = ['idp_provider', 'idp_provider_url', 'idp_client_id', 'idp_client_secret'] as const

function entriesOf(settings: Settings, key: 'login_providers' | 'identity_providers', { problems }: Reader) {
  const entries = Object.entries(settings[key] ?? {})
  if (entries.length > MAX_ENTRIES) {
    problems.error([key], `has more than the limit of ${MAX_ENTRIES} entries`, 'Split the config.')
    return []
  }
  return entries.flatMap(([name, raw]) => {
    const path: Path = [key, name]
    if (!NAME.test(name)) {
      problems.error(
        path,
        'is not a usable name',
        'Use up to 64 lower-case letters, digits, "-", "_" and ".".',
      )
    } else if (!isRecord(raw)) {
      problems.error(path, 'must be a mapping', 'Write its "key: value" lines under it.')
    } else return [{ name, raw, path }]
    return []
  })
}

/** The top-level keys come first, as `default`. An entry of that name may add a label and domains to them. */
export function readLoginProviders(settings: Settings, reader: Reader): Map<string, LoginProvider> {
  const { problems } = reader
  const providers = new Map<string, LoginProvider>()
  const topLevel = { settings: idpKeysOf(settings, reader), path: [] }
  const asDefault = { name: DEFAULT_PROVIDER, emailDomains: undefined, hasOwnRedirectUri: false, ...topLevel }
  const hasTopLevel = MEANS_A_PROVIDER.some((key) => settings[key] || problems.hasErrorAt([], key))
  if (hasTopLevel) providers.set(DEFAULT_PROVIDER, { ...asDefault, label: hostOf(settings) })

  for (const { name, raw, path } of entriesOf(settings, 'login_providers', reader)) {
    const values = reader.section(LOGIN_PROVIDER, raw, path)
    const idpKey = Object.keys(raw).find((key) => /^idp_/i.test(key))
    const addsToTopLevel = name === DEFAULT_PROVIDER && (hasTopLevel || !idpKey)
    if (addsToTopLevel && idpKey) {
      const fix = `Keep the idp_* keys of "${DEFAULT_PROVIDER}" in one place, or give this entry another name.`
      problems.error([...path, idpKey], 'conflicts with the provider at the top level', fix)
    }
    const missing = addsToTopLevel ? [] : missingIdpKeys(values, path, problems)
    if (missing.length > 0) {
      problems.error(path, `has no ${missing.join(', ')}`, 'Set them here. Nothing comes from the top level.')
    }
    providers.set(name, {
      name,
      label: values.label ?? (name === DEFAULT_PROVIDER ? hostOf(addsToTopLevel ? settings : values) : name),
      emailDomains: values.email_domains,
      hasOwnRedirectUri: values.own_redirect_uri,
      ...(addsToTopLevel ? topLevel : { settings: idpKeysOf(values, reader), path }),
    })
  }
  for (const provider of providers.values()) checkIdpSettings(provider, problems)
  return providers
}

function idpKeysOf(section: IdpSettings, reader: Reader): IdpSettings {
  const keys = Object.fromEntries(
    Object.entries(section).filter(([key]) => key in IDP_SETTINGS),
  ) as IdpSettings
  const file = keys.idp_client_assertion_file
  return { ...keys, idp_client_assertion_file: file && reader.path(file) }
}

/** "default" would tell a user nothing. */
const hostOf = ({ idp_provider_url: url, idp_provider: preset }: IdpSettings): string =>
  URL.parse(url ?? '')?.hostname ?? preset ?? DEFAULT_PROVIDER

export function readIssuers(
  settings: Settings,
  reader: Reader,
  context: { loginProviders: ReadonlyMap<string, LoginProvider>; environment: Environment },
): Map<string, TrustedIssuer> {
  const { problems } = reader
  const issuers = new Map<string, TrustedIssuer>()
  for (const { name, raw, path } of entriesOf(settings, 'identity_providers', reader)) {
    const { issuer = '', audiences = [], jwks_url, supported_algs } = reader.section(ISSUER, raw, path)
    const requireSet = (key: string, isSet: boolean, fix: string) => {
      if (!isSet && !problems.hasErrorAt(path, key)) problems.error(path, `has no ${key}`, fix)
    }
    requireSet('issuer', issuer !== '', "Set it to the tokens' iss.")
    requireSet(
      'audiences',
      audiences.length > 0,
      "List the aud of the tokens that are meant for Limen's routes.",
    )
    requireSet('supported_algs', supported_algs.length > 0, 'List one, or remove the key.')
    if (context.loginProviders.has(name)) {
      problems.error(path, "has a login provider's name, so their users' ids could be equal", 'Rename it.')
    }
    const twin = [...issuers.values()].find((other) => other.issuer === issuer)
    if (issuer && twin) {
      problems.error(
        [...path, 'issuer'],
        `is also that of ${twin.name}`,
        'Keep one entry, with all the audiences.',
      )
    }
    const cluster = KUBERNETES_ISSUER.exec(issuer)?.[1]
    if (cluster !== undefined && jwks_url) {
      problems.error([...path, 'jwks_url'], 'conflicts with a kubernetes:// issuer', 'Remove it.')
    }
    issuers.set(name, {
      name,
      issuer,
      audiences,
      algorithms: supported_algs,
      jwksUrl: cluster === undefined ? jwks_url : clusterKeysUrl(cluster, context.environment),
      isKubernetes: cluster !== undefined,
    })
  }
  return issuers
}

/** Gives nothing outside a pod, where the config must still pass `limen check`. */
function clusterKeysUrl(written: string, environment: Environment): string | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = environment
  const address = written || (host && `${host.includes(':') ? `[${host}]` : host}:${port}`)
  return address ? `https://${address}/openid/v1/jwks` : undefined
}
