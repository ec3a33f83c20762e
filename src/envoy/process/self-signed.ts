import { KeyObject, randomBytes, webcrypto, X509Certificate } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { DAY_MS, HOUR_MS } from '../../common/clock.ts'
import { bareHost } from '../../common/hosts.ts'
import { ensurePrivateFolder, replaceFile } from '../../common/private-files.ts'
import type { Config, KeyPair } from '../../config/config.ts'
import { selfSignedFile } from '../../config/effective.ts'
import { pemBlocks } from '../../config/schema/key-types.ts'

/** Apple's systems refuse a certificate with a longer lifetime. */
const LIFETIME_MS = 825 * DAY_MS
const RENEW_BEFORE_MS = 30 * DAY_MS
const MAX_NAMES = 200
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }

const SELF_SIGNED_WARNING =
  'no certificate is configured, so Limen uses a self-signed one, which clients do not trust; ' +
  'set certificate_file and certificate_key_file, or autocert, or insecure_server if TLS ends elsewhere'

/** The configured certificates, or else a self-signed one, which is kept while it covers the routes' hosts. */
export async function listenerCertificates(config: Config, nowMs: number, warn: (message: string) => void) {
  if (config.insecure_server) return []
  if (config.listenerCertificates.length > 0) return config.listenerCertificates
  warn(SELF_SIGNED_WARNING)

  const origins = [config.authenticate_service_url, ...config.routes.map(({ from }) => from)]
  const hosts = origins.flatMap((origin) =>
    origin ? [bareHost(origin.host).replace(/^.*\*[^.]*/, '*')] : [],
  )
  const names = [...new Set(['localhost', '127.0.0.1', ...hosts])]
    .filter((name) => name !== '*')
    .slice(0, MAX_NAMES)
  // The certificate and its key share a file, so that they can't get out of step.
  const file = selfSignedFile(config)
  ensurePrivateFolder(config.data_dir)
  if (!existsSync(file) || !covers(readFileSync(file, 'utf8'), names, nowMs)) {
    replaceFile(file, await generate(names, nowMs))
  }

  const pem = readFileSync(file, 'utf8')
  const part = (kind: string) => ({ text: pemBlocks(pem, kind).join(''), file })
  return [{ certificate: part('CERTIFICATE'), key: part('PRIVATE KEY') } satisfies KeyPair]
}

function covers(pem: string, names: string[], nowMs: number): boolean {
  try {
    const certificate = new X509Certificate(pem)
    const has = (name: string) =>
      isIP(name) ? certificate.checkIP(name) : `${certificate.subjectAltName},`.includes(`DNS:${name},`)
    return Date.parse(certificate.validTo) - nowMs > RENEW_BEFORE_MS && names.every(has)
  } catch {
    return false
  }
}

async function generate(names: string[], nowMs: number): Promise<string> {
  const x509 = await import('@peculiar/x509')
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify'])
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    name: 'CN=Limen self-signed',
    notBefore: new Date(nowMs - HOUR_MS),
    notAfter: new Date(nowMs - HOUR_MS + LIFETIME_MS),
    signingAlgorithm: ALGORITHM,
    keys,
    extensions: [
      new x509.SubjectAlternativeNameExtension(
        names.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })),
      ),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    ],
  })
  return `${certificate.toString('pem')}\n${KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' })}`
}
