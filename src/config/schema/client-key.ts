import { createPrivateKey, type JsonWebKey, type KeyObject, X509Certificate } from 'node:crypto'
import { Invalid } from './invalid.ts'
import { parseKey, pemBlocks, pemText } from './key-types.ts'
import { scalar } from './types.ts'

/** The key with which an OAuth client signs its assertions, and what the provider knows it by. */
export interface ClientKey {
  key: KeyObject
  alg: string
  kid?: string | undefined
  certificate?: X509Certificate | undefined
}

const EC_ALGORITHMS: Record<string, string> = { prime256v1: 'ES256', secp384r1: 'ES384', secp521r1: 'ES512' }

export const clientKey = scalar('PEM or JWK', (value): ClientKey => {
  if (value.startsWith('{')) return fromJson(value)
  const key = parseKey(pemBlocks(value, 'PRIVATE KEY')[0] ?? '')
  return { key, alg: algorithmOf(key), certificate: certificateOf(value, key) }
})

function algorithmOf({ asymmetricKeyType: type, asymmetricKeyDetails: details }: KeyObject): string {
  const algorithm = EC_ALGORITHMS[details?.namedCurve ?? '']
  if (algorithm) return algorithm
  if (type === 'ed25519') return 'EdDSA'
  if (type === 'rsa' && (details?.modulusLength ?? 0) >= 2048) return 'RS256'
  throw new Invalid(
    'is not an RSA key of 2048 bits or more, nor a P-256, P-384, P-521 or Ed25519 key',
    'Make one with: openssl genrsa 2048',
  )
}

/** Entra finds the key by its certificate, which may stand in the same text. */
function certificateOf(value: string, key: KeyObject): X509Certificate | undefined {
  const pem = pemText(value)
  if (!pem.includes('CERTIFICATE-----')) return undefined
  try {
    const chain = pemBlocks(pem, 'CERTIFICATE').map((block) => new X509Certificate(block))
    const own = chain.find((certificate) => certificate.checkPrivateKey(key))
    if (own) return own
  } catch {
    // It is damaged, and the fix is the same.
  }
  throw new Invalid('holds a certificate that is not for its key', "Put the key's own there, or none.")
}

/** A JWK, as Okta hands out, or Zitadel's key file. */
function fromJson(value: string): ClientKey {
  let written: JsonWebKey
  let key: KeyObject
  try {
    written = JSON.parse(value)
    key = createPrivateKey(typeof written.key === 'string' ? written.key : { key: written, format: 'jwk' })
  } catch {
    throw new Invalid('is JSON, but not a private key', 'Give one JWK with its private members, or PEM.')
  }
  const [usual, kid] = [algorithmOf(key), written.kid ?? written.keyId]
  const hasChoice = usual === 'RS256' && /^[RP]S(256|384|512)$/.test(String(written.alg))
  return { key, alg: hasChoice ? String(written.alg) : usual, kid: typeof kid === 'string' ? kid : undefined }
}
