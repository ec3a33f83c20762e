import { createPrivateKey, X509Certificate } from 'node:crypto'
import type { Config, KeyPair, Settings } from './config.ts'
import { type Path, type Problems, writtenKey } from './problems.ts'
import type { Reader } from './reader.ts'
import { certificates, privateKey } from './schema/key-types.ts'
import { MTLS } from './schema/sections.ts'

type PemValues<K extends string> = Record<K, string | undefined> & { files: Partial<Record<K, string>> }

/** The certificate and key under these two names, which must come together and match. */
export function keyPair<K extends string>(
  values: PemValues<NoInfer<K>>,
  [certificateName, keyName]: [K, K],
  path: Path,
  problems: Problems,
): KeyPair | undefined {
  const [certificate, key] = [values[certificateName], values[keyName]]
  const written = (name: K) => [...path, writtenKey(values, name)]
  if (certificate && key) {
    const pair = {
      certificate: { text: certificate, file: values.files[certificateName] },
      key: { text: key, file: values.files[keyName] },
    }
    return checked(pair, written(keyName), problems)
  }
  if ((certificate || key) && !problems.hasErrorAt(path, certificateName, keyName)) {
    const [present, missing] = certificate ? [certificateName, keyName] : [keyName, certificateName]
    problems.error(written(present), `comes without ${missing}`, `Set ${missing} or ${missing}_file too.`)
  }
  return undefined
}

function checked(pair: KeyPair, path: Path, problems: Problems): KeyPair {
  if (!new X509Certificate(pair.certificate.text).checkPrivateKey(createPrivateKey(pair.key.text))) {
    problems.error(
      path,
      'is not the key of its certificate',
      'Pair them up, with the leaf first in the chain.',
    )
  }
  return pair
}

export function readListenerCertificates(settings: Settings, reader: Reader): KeyPair[] {
  const first = keyPair(settings, ['certificate', 'certificate_key'], [], reader.problems)
  const more = (settings.certificates ?? []).flatMap((entry, index) => {
    const path = ['certificates', index]
    const certificate = reader.file(certificates, entry.cert, [...path, 'cert'])
    const key = reader.file(privateKey, entry.key, [...path, 'key'])
    if (!certificate?.value || !key?.value) return []
    const pair = {
      certificate: { text: certificate.value, file: certificate.file },
      key: { text: key.value, file: key.file },
    }
    return [checked(pair, [...path, 'key'], reader.problems)]
  })
  return first ? [first, ...more] : more
}

export function readMtls(settings: Settings, reader: Reader): Config['mtls'] {
  if (!settings.downstream_mtls) return undefined
  const path = ['downstream_mtls']
  const mtls = reader.section(MTLS, settings.downstream_mtls, path)
  if (mtls.ca) return { ...mtls, ca: mtls.ca }
  if (!reader.problems.hasErrorAt(path, 'ca')) {
    reader.problems.error(path, 'has no authority', 'Set ca or ca_file.')
  }
  return undefined
}
