import { createHash, type X509Certificate } from 'node:crypto'
import { toList } from '../../common/objects.ts'
import {
  CERTIFICATE_INVALID,
  CERTIFICATE_REQUIRED,
  type Criterion,
  type CriterionContext,
  InvalidPolicy,
  named,
  result,
  type Test,
} from '../criterion.ts'
import { ABSENT, doubtful, factTest } from '../facts.ts'
import { anyStringMatcher, fields, textOperand } from '../matchers.ts'
import { combine } from '../rule.ts'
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

const HASHES = {
  fingerprint: { of: fingerprint, normalise: plainHex, form: /^[0-9a-f]{64}$/ },
  spki_hash: { of: spkiHash, normalise: String, form: /^[A-Za-z0-9+/]{43}=$/ },
}

function spkiHash(certificate: X509Certificate): string {
  const spki = certificate.publicKey.export({ type: 'spki', format: 'der' })
  return createHash('sha256').update(spki).digest('base64')
}

const NAME = 'client-certificate'

function condition(key: string, operand: unknown, context: CriterionContext): Test {
  if (key === 'fingerprint' || key === 'spki_hash') {
    const { of, normalise, form } = HASHES[key]
    const allowed = hashes(operand, key, normalise, form)
    // The handshake proves that the client holds the key, whoever issued the certificate.
    return factTest(context, {
      name: NAME,
      read: ({ clientCertificate }) => (clientCertificate ? of(clientCertificate.certificate) : ABSENT),
      matches: (hash) => hash !== undefined && allowed.has(hash),
    })
  }
  return factTest(context, {
    name: NAME,
    read(input) {
      const presented = input.clientCertificate?.certificate
      const names = presented ? subjectAltNames(presented, key as SanKind) : []
      // Anyone can write any name into a certificate of their own making.
      return names.length > 0 ? doubtful('certificate-untrusted', names, input) : ABSENT
    },
    matches: anyStringMatcher(operand),
    requiredToAllow: true,
  })
}

export const clientCertificate: Criterion = (value, context) => {
  const options = fields(value, [...Object.keys(HASHES), ...Object.keys(SAN_LABELS)])
  if (options.size === 0) return named(NAME, (input) => input.clientCertificate !== undefined)
  const conditions = [...options].map(([label, operand]) => ({
    label,
    test: condition(label, operand, context),
    members: [],
  }))
  return combine(NAME, 'and', conditions).test
}

const MISSING = result(true, CERTIFICATE_REQUIRED)
const INVALID = result(true, CERTIFICATE_INVALID)
const VALID = result(false, 'valid-client-certificate')

export const invalidClientCertificate: Criterion = (value) => {
  requireNotFalse(value)
  return ({ clientCertificate }) => {
    if (!clientCertificate) return MISSING
    return clientCertificate.trusted ? VALID : INVALID
  }
}
