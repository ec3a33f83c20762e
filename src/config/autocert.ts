import { X509Certificate } from 'node:crypto'
import { isIP } from 'node:net'
import { join } from 'node:path'
import { bareHost, isLoopback } from '../common/hosts.ts'
import type { Purpose } from './checks.ts'
import type { Config } from './config.ts'
import { hasSharedStore } from './effective.ts'
import type { Problems } from './problems.ts'

const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory'
const LETS_ENCRYPT_STAGING = 'https://acme-staging-v02.api.letsencrypt.org/directory'
/** Each name costs Envoy a filter chain. */
const MAX_NAMES = 500

/** How to reach a certificate authority, and who to be there. */
export interface AuthoritySettings {
  directoryUrl: string
  isStaging: boolean
  email: string | undefined
  binding: { kid: string; hmacKey: string } | undefined
  extraAuthorities: string
}

export function authoritySettings(config: Config): AuthoritySettings {
  const { autocert_eab_key_id: kid, autocert_eab_mac_key: hmacKey, autocert_use_staging } = config
  const directoryUrl = config.autocert_ca ?? (autocert_use_staging ? LETS_ENCRYPT_STAGING : LETS_ENCRYPT)
  return {
    directoryUrl,
    isStaging: autocert_use_staging || directoryUrl === LETS_ENCRYPT_STAGING,
    email: config.autocert_email,
    binding: kid && hmacKey ? { kid, hmacKey } : undefined,
    extraAuthorities: [config.certificate_authority, config.autocert_trusted_ca].join(''),
  }
}

/** The HTTPS hosts that no configured certificate covers. */
export function uncoveredHosts({ listenerCertificates, routes, authenticate_service_url }: Config): string[] {
  const leaves = listenerCertificates.map(({ certificate }) => new X509Certificate(certificate.text))
  const origins = [authenticate_service_url, ...routes.filter(({ served }) => served).map(({ from }) => from)]
  const hosts = new Set(origins.flatMap((origin) => (origin?.scheme === 'https' ? [origin.host] : [])))
  const isCovered = (host: string) => {
    const name = bareHost(host).replaceAll('*', 'any')
    return leaves.some((leaf) =>
      isIP(name) ? leaf.checkIP(name) : leaf.checkHost(name, { subject: 'never' }),
    )
  }
  return [...hosts].filter((host) => !isCovered(host))
}

/** Neither challenge can prove a wildcard, and few authorities certify an address. */
const canBeOrdered = (host: string): boolean => !/[*[]/.test(host) && !isIP(host)

export const usesAutocert = (config: Config): boolean => config.autocert && !config.insecure_server

export const autocertNames = (config: Config): string[] =>
  usesAutocert(config) ? uncoveredHosts(config).filter(canBeOrdered) : []

export const isBucketUrl = (folder: string): boolean => /^\w+:\/\//.test(folder)

/** Where the certificates are kept, unless that is the store. */
export function autocertFolder(config: Config): string | undefined {
  const { autocert_dir, databroker_storage_type, data_dir } = config
  if (hasSharedStore(config)) return undefined
  if (autocert_dir && !isBucketUrl(autocert_dir)) return join(autocert_dir, 'limen')
  return databroker_storage_type === 'memory' ? join(data_dir, 'autocert') : undefined
}

export function checkAutocert(config: Config, purpose: Purpose, problems: Problems): void {
  if (!config.autocert) return
  if (config.insecure_server) {
    problems.warn(['autocert'], 'is ignored, since insecure_server turns TLS off', 'Keep one of the two.')
  } else if (purpose === 'sidecar') {
    problems.warn(
      ['autocert'],
      'is ignored, since your own Envoy ends TLS',
      'Give that Envoy its certificates.',
    )
  } else {
    checkAuthority(config, problems)
    checkNames(config, problems)
  }
}

function checkAuthority(config: Config, problems: Problems): void {
  const [id, key] = ['autocert_eab_key_id', 'autocert_eab_mac_key'] as const
  if (!config[id] !== !config[key] && !problems.hasErrorAt([], id, key)) {
    const [present, missing] = config[id] ? [id, key] : [key, id]
    problems.error([present], `comes without ${missing}`, 'Set both, or neither.')
  }
  const url = URL.parse(config.autocert_ca ?? '')
  if (url?.protocol === 'http:' && !isLoopback(url.hostname)) {
    problems.error(['autocert_ca'], 'is not HTTPS', 'Use https://, with autocert_trusted_ca_file if need be.')
  }
  if (config.autocert_dir && (hasSharedStore(config) || isBucketUrl(config.autocert_dir))) {
    problems.warn(
      ['autocert_dir'],
      'is ignored, and Limen keeps the certificates with its other data',
      'Remove it. Replicas share certificates through a PostgreSQL or Redis store.',
    )
  }
}

function checkNames(config: Config, problems: Problems): void {
  const hosts = uncoveredHosts(config)
  const [ordered, others] = [hosts.filter(canBeOrdered), hosts.filter((host) => !canBeOrdered(host))]
  if (others.length > 0) {
    problems.warn(
      ['autocert'],
      `gets no certificate for a wildcard or an address: ${others.slice(0, 5).join(', ')}`,
      'Add one under "certificates", or give each host a route.',
    )
  }
  if (ordered.length > MAX_NAMES) {
    problems.error(
      ['autocert'],
      `would need ${ordered.length} certificates, and the limit is ${MAX_NAMES}`,
      'Cover some hosts with a wildcard certificate under "certificates".',
    )
  }
}
