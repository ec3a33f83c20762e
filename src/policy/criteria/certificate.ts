import { createHash, type X509Certificate } from 'node:crypto'
import { toList } from '../../common/text.ts'
import {
  CERTIFICATE_INVALID,
  CERTIFICATE_REQUIRED,
  type Criterion,
  InvalidPolicy,
  named,
  result,
} from '../criterion.ts'
import type { ClientCertificate } from '../input.ts'
import { allOf, fields, stringMatcher, textOperand } from '../matchers.ts'
import { requireNotFalse } from './request.ts'

const SAN_LABELS = { san_dns: 'DNS', san_email: 'email', san_uri: 'URI' } as const
type SanKind = keyof typeof SAN_LABELS

/** Node quotes, as JSON, any name that holds a comma or a quote, and escapes the commas within. */
export function subjectAltNames(certificate: X509Certificate, kind: SanKind): string[] {
  const label = `${SAN_LABELS[kind]}:`
  return (certificate.subjectAltName?.split(', ') ?? [])
    .filter((entry) => entry.startsWith(label))
    .map((entry) => entry.slice(label.length))
    .map((name) => (name.startsWith('"') ? String(JSON.parse(name)) : name))
}

export const fingerprint = (certificate: X509Certificate): string => plainHex(certificate.fingerprint256)

const plainHex = (text: string): string => text.replaceAll(':', '').toLowerCase()

function hashes(operand: unknown, name: string, normalise: (text: string) => string, form: RegExp) {
  const values = toList(operand).map((entry) => normalise(textOperand(entry, name)))
  if (!values.every((value) => form.test(value))) {
    const fix =
      'A fingerprint is 64 hex digits, with or without colons; an spki_hash is 44 base64 characters.'
    throw new InvalidPolicy(`"${name}" is not a SHA-256 hash`, fix)
  }
  return new Set(values)
}

function condition(name: string, operand: unknown): (presented: ClientCertificate) => boolean {
  if (name === 'fingerprint') {
    const allowed = hashes(operand, name, plainHex, /^[0-9a-f]{64}$/)
    return ({ certificate }) => allowed.has(fingerprint(certificate))
  }
  if (name === 'spki_hash') {
    const allowed = hashes(operand, name, String, /^[A-Za-z0-9+/]{43}=$/)
    return ({ certificate }) => {
      const spki = certificate.publicKey.export({ type: 'spki', format: 'der' })
      return allowed.has(createHash('sha256').update(spki).digest('base64'))
    }
  }
  const matches = stringMatcher(operand)
  // Anyone can write any name into a certificate of their own making.
  return ({ certificate, trusted }) => trusted && subjectAltNames(certificate, name as SanKind).some(matches)
}

export const clientCertificate: Criterion = (value) => {
  const options = fields(value, ['fingerprint', 'spki_hash', ...Object.keys(SAN_LABELS)])
  const matches = allOf([...options].map(([name, operand]) => condition(name, operand)))
  return named(
    'client-certificate',
    ({ clientCertificate }) => !!clientCertificate && matches(clientCertificate),
  )
}

const MISSING = result(true, CERTIFICATE_REQUIRED)
const INVALID = result(true, CERTIFICATE_INVALID)
const VALID = result(false, 'valid-client-certificate')

export const invalidClientCertificate: Criterion = (value) => {
  requireNotFalse(value)
  return ({ clientCertificate }) =>
    !clientCertificate ? MISSING : clientCertificate.trusted ? VALID : INVALID
}
