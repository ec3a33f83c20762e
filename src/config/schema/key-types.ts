import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto'
import { Invalid } from './invalid.ts'
import { scalar } from './types.ts'

const SECRET_BYTES = 32

export const secret = scalar('32 bytes in base64', (value) => {
  const bytes = /^[\w+/-]+={0,2}$/.test(value) ? Buffer.from(value, 'base64') : undefined
  if (bytes?.length === SECRET_BYTES) return bytes
  throw new Invalid(
    bytes ? `decodes to ${bytes.length} bytes, not ${SECRET_BYTES}` : 'is not base64',
    'Make one with: openssl rand -base64 32',
  )
})

/** PEM may itself be given in base64. */
export const pemText = (value: string): string =>
  value.includes('-----BEGIN') ? value : Buffer.from(value, 'base64').toString()

const unusableKey = () =>
  new Invalid('holds a private key that is damaged or encrypted', 'Supply it without a passphrase.')

/** The blocks of one kind in a PEM text. */
export function pemBlocks(value: string, kind: string): string[] {
  const pem = pemText(value)
  const blocks = pem.match(
    new RegExp(`-----BEGIN [A-Z0-9 ]*${kind}-----[\\w\\s+/=:,]+-----END [A-Z0-9 ]*${kind}-----`, 'g'),
  )
  if (blocks) return blocks.map((block) => `${block.replaceAll('\r', '')}\n`)
  // OpenSSL's older way of encrypting a key puts such a line inside the block.
  if (kind === 'PRIVATE KEY' && pem.includes('Proc-Type:')) throw unusableKey()
  throw new Invalid(
    `holds no PEM ${kind.toLowerCase()}`,
    "Give PEM text, plain or in base64. For a path, use the key's _file form.",
  )
}

export function parseKey(block: string): KeyObject {
  try {
    return createPrivateKey(block)
  } catch {
    throw unusableKey()
  }
}

export const certificates = scalar('PEM', (value) => {
  const blocks = pemBlocks(value, 'CERTIFICATE')
  try {
    for (const block of blocks) new X509Certificate(block)
  } catch {
    throw new Invalid('holds a damaged certificate', 'Check it with: openssl x509 -noout -text')
  }
  return blocks.join('')
})

export const revocationLists = scalar('PEM', (value) => pemBlocks(value, 'CRL').join(''))

export const privateKey = scalar('PEM', (value) => {
  const [block = ''] = pemBlocks(value, 'PRIVATE KEY')
  return parseKey(block) && block
})

export const signingKeys = scalar('PEM', (value) =>
  pemBlocks(value, 'PRIVATE KEY').map((block) => {
    const key = parseKey(block)
    const { namedCurve, modulusLength = 0 } = key.asymmetricKeyDetails ?? {}
    const isStrongRsa = key.asymmetricKeyType === 'rsa' && modulusLength >= 2048
    if (namedCurve === 'prime256v1' || isStrongRsa) return key
    throw new Invalid(
      'is neither a P-256 key nor an RSA key of 2048 bits or more',
      'Make one with: openssl ecparam -genkey -name prime256v1 -noout',
    )
  }),
)
