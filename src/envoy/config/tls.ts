import { createHash, X509Certificate } from 'node:crypto'
import { isIP } from 'node:net'
import { SetupError } from '../../common/errors.ts'
import type { Config, KeyPair, Route } from '../../config/config.ts'
import { writtenServerName } from '../../config/effective.ts'
import { systemBundleFile, trustedAuthorities } from '../../http/trust.ts'
import { discoveredSecret } from './autocert.ts'
import {
  contentName,
  type NamedResource,
  pemSource,
  type Resource,
  type Target,
  typed,
  watchedFile,
} from './parts.ts'

/** Envoy's default for upstreams stops at 1.2. */
const VERSIONS = { tls_minimum_protocol_version: 'TLSv1_2', tls_maximum_protocol_version: 'TLSv1_3' }
/** Beyond Envoy's defaults, what appliances and older servers offer, and Pomerium accepts. The strongest come first. */
const UPSTREAM_PARAMETERS = {
  ...VERSIONS,
  ecdh_curves: ['X25519', 'P-256', 'P-384', 'P-521'],
  cipher_suites: [
    ...['AES128-GCM-SHA256', 'AES256-GCM-SHA384', 'CHACHA20-POLY1305', 'AES128-SHA', 'AES256-SHA'].flatMap(
      (cipher) => [`ECDHE-ECDSA-${cipher}`, `ECDHE-RSA-${cipher}`],
    ),
    ...['AES128-GCM-SHA256', 'AES256-GCM-SHA384', 'AES128-SHA', 'AES256-SHA'],
  ],
}
/**
 * Each watched secret costs an inotify instance, of which a user has 128. More certificates go into the listener, so
 * that a renewal asks clients to reconnect; what they have in flight goes on.
 */
const MAX_WATCHED_CERTIFICATES = 2
const ALPN = { auto: ['h2', 'http/1.1'], http1: ['http/1.1'], http2: ['h2'] }

const socket = (context: 'Downstream' | 'Upstream', fields: Resource): Resource => ({
  name: 'envoy.transport_sockets.tls',
  typed_config: typed(`extensions.transport_sockets.tls.v3.${context}TlsContext`, fields),
})

const namesOf = (name: string): Resource => ({
  match_typed_subject_alt_names: [{ san_type: isIP(name) ? 'IP_ADDRESS' : 'DNS', matcher: { exact: name } }],
})

function authorities(extra: string | undefined): Resource {
  const filename = extra ? undefined : systemBundleFile()
  return filename ? { filename } : { inline_string: trustedAuthorities(extra) }
}

/** TLS settings, and the secrets that they name. A secret can change without a listener being drained. */
export class Tls {
  readonly secrets = new Map<string, NamedResource>()
  readonly #config: Config
  readonly #target: Target
  #systemTrust: Resource | undefined

  constructor(config: Config, target: Target) {
    this.#config = config
    this.#target = target
  }

  listener(pairs: readonly KeyPair[]): Resource {
    return this.#downstream(this.#certificates(pairs))
  }

  /** For one name, whose certificate Limen obtains. */
  automatic(name: string): Resource {
    return this.#downstream({ tls_certificate_sds_secret_configs: [discoveredSecret(name)] })
  }

  #downstream(certificates: Resource): Resource {
    const { mtls, codec_type } = this.#config
    const mustPresent = mtls?.enforcement === 'reject_connection'
    const validation = mtls && {
      trusted_ca: { inline_string: mtls.ca },
      trust_chain_verification: mustPresent ? 'VERIFY_TRUST_CHAIN' : 'ACCEPT_UNTRUSTED',
      max_verify_depth: mtls.max_verify_depth || undefined,
      ...(mtls.crl && { crl: { inline_string: mtls.crl }, only_verify_leaf_cert_crl: true }),
      match_typed_subject_alt_names: mtls.match_subject_alt_names?.flatMap((entry) =>
        Object.entries(entry).map(([type, regex]) => ({
          san_type: type.toUpperCase(),
          matcher: { safe_regex: { regex: regex.pattern() } },
        })),
      ),
    }
    return socket('Downstream', {
      common_tls_context: {
        tls_params: VERSIONS,
        alpn_protocols: ALPN[codec_type],
        ...certificates,
        // Inline, so that a new CA or CRL drains the connections that the old one admitted.
        validation_context: validation,
      },
      // A resumed session skips validation, and would count as not validated.
      ...(mtls && {
        require_client_certificate: mustPresent,
        disable_stateless_session_resumption: true,
        disable_stateful_session_resumption: true,
      }),
    })
  }

  upstream(route: Route, hostname: string, alpn: string[] | undefined): Resource {
    const name = writtenServerName(route) ?? hostname
    const names = namesOf(name)
    const validation = route.tls_custom_ca
      ? { validation_context: { ...names, trusted_ca: { inline_string: route.tls_custom_ca } } }
      : {
          combined_validation_context: {
            default_validation_context: names,
            validation_context_sds_secret_config: this.#trust(),
          },
        }
    return socket('Upstream', {
      sni: isIP(name) ? undefined : name,
      allow_renegotiation: route.tls_upstream_allow_renegotiation,
      common_tls_context: {
        tls_params: UPSTREAM_PARAMETERS,
        alpn_protocols: alpn,
        tls_certificates: route.clientCertificate && [this.#keyPair(route.clientCertificate)],
        ...(!route.tls_skip_verify && validation),
      },
    })
  }

  collector(host: string, isGrpc: boolean, extraAuthorities: string | undefined): Resource {
    return socket('Upstream', {
      sni: isIP(host) ? undefined : host,
      common_tls_context: {
        tls_params: VERSIONS,
        alpn_protocols: isGrpc ? ALPN.http2 : ALPN.http1,
        validation_context: { ...namesOf(host), trusted_ca: authorities(extraAuthorities) },
      },
    })
  }

  /** Envoy pins the public key of Limen's ext_authz server, so the names in its certificate don't matter. */
  extAuthz(): Resource | undefined {
    const {
      extAuthzCertificate: server,
      extAuthzClientCertificate: client,
      ext_authz_client_ca,
    } = this.#config
    if (!server) return undefined
    if (ext_authz_client_ca && !client) {
      throw new SetupError(
        'ext_authz_client_ca is set, but Envoy has no certificate to present.',
        'Set ext_authz_client_certificate_file and ext_authz_client_certificate_key_file.',
      )
    }
    const spki = new X509Certificate(server.certificate.text).publicKey.export({
      type: 'spki',
      format: 'der',
    })
    return socket('Upstream', {
      common_tls_context: {
        tls_params: VERSIONS,
        alpn_protocols: ALPN.http2,
        tls_certificates: client && [this.#keyPair(client)],
        validation_context: { verify_certificate_spki: [createHash('sha256').update(spki).digest('base64')] },
      },
    })
  }

  #certificates(pairs: readonly KeyPair[]): Resource {
    const certificates = pairs.map((pair) => this.#keyPair(pair))
    if (this.#target.xdsFolder && pairs.length > MAX_WATCHED_CERTIFICATES) {
      return { tls_certificates: certificates }
    }
    return {
      tls_certificate_sds_secret_configs: certificates.map((tls_certificate, index) =>
        this.#secret(`certificate-${index}`, { tls_certificate }),
      ),
    }
  }

  #trust(): Resource {
    if (!this.#systemTrust) {
      const trusted_ca = authorities(this.#config.certificate_authority)
      this.#systemTrust = this.#secret(contentName('authorities', trusted_ca), {
        validation_context: { trusted_ca },
      })
    }
    return this.#systemTrust
  }

  #keyPair({ certificate, key }: KeyPair): Resource {
    return {
      certificate_chain: pemSource(certificate, this.#target),
      private_key: pemSource(key, this.#target),
    }
  }

  #secret(name: string, content: Resource): Resource {
    const { xdsFolder } = this.#target
    this.secrets.set(name, { name, ...content })
    return { name, sds_config: xdsFolder && watchedFile(xdsFolder, name) }
  }
}
