// Reads the authority's directory, and what the server has recorded for each name. It orders and writes nothing.

import { BINDING_FIX, explainFailure } from '../../acme/problem.ts'
import { dueAtMs, type NameRecord } from '../../acme/schedule.ts'
import { folderVault, recordId, storeVault, type Vault } from '../../acme/vault.ts'
import { SECOND_MS, withTimeout } from '../../common/clock.ts'
import { errorFields } from '../../common/errors.ts'
import {
  type AuthoritySettings,
  authoritySettings,
  autocertFolder,
  autocertNames,
} from '../../config/autocert.ts'
import type { Config } from '../../config/config.ts'
import { secretsOf } from '../../server/secrets.ts'
import { CONNECTION_TIMEOUT_MS, timedOut } from '../../store/backend.ts'
import { openBackend, openExistingFile } from '../../store/open.ts'
import type { Store } from '../../store/store.ts'
import { broken, type Finding, ok, unknown, type Verdict, warning } from './finding.ts'

const DIRECTORY_TIMEOUT_MS = 8 * SECOND_MS

const ignore = () => {}
const timeOf = (ms: number) => `${new Date(ms).toISOString().slice(0, 16).replace('T', ' ')} UTC`

export function judgeName(
  name: string,
  record: NameRecord | undefined,
  nowMs: number,
  isStaging = false,
): Verdict {
  const { issued, failure } = record ?? {}
  const state = issued
    ? `${name} ${issued.expiresAtMs > nowMs ? 'is valid until' : 'expired at'} ${timeOf(issued.expiresAtMs)}`
    : `${name} has no certificate`
  if (record && failure) {
    const next = timeOf(dueAtMs(record, failure.settings, false))
    const what = issued ? 'its renewal' : 'its order'
    return broken(`${state}, and ${what} failed (${failure.error}); the next try is at ${next}`, failure.fix)
  }
  if (!issued) return unknown(`${state} yet`, '"limen serve" orders it.')
  if (issued.expiresAtMs <= nowMs) return broken(state, 'Start "limen serve", which renews it.')
  if (isStaging) {
    return warning(`${state}, but is a staging certificate`, 'Remove autocert_use_staging.')
  }
  return ok(`${state}, and is renewed from ${timeOf(issued.renewAtMs)}`)
}

async function judgeAuthority(authority: AuthoritySettings): Promise<Verdict> {
  const { readDirectory } = await import('../../acme/transport.ts')
  try {
    const { needsBinding } = await readDirectory(authority, AbortSignal.timeout(DIRECTORY_TIMEOUT_MS))
    const { origin } = new URL(authority.directoryUrl)
    return needsBinding && !authority.binding
      ? broken(`${origin} requires external account binding`, BINDING_FIX)
      : ok(`${origin} is a certificate authority that Limen can reach`)
  } catch (error) {
    const { error: detail, fix } = explainFailure(error)
    return broken(detail, fix)
  }
}

async function openStoreToRead(config: Config): Promise<Pick<Store, 'get' | 'close'> | undefined> {
  if (config.databroker_storage_type !== 'file') {
    const backend = await openBackend(config, { isTrial: true, warn() {} })
    // A backend connects when it subscribes.
    const subscribed = backend.subscribe(ignore, ignore)
    subscribed.catch(ignore)
    return {
      get: async (key) => ((await subscribed).isUnprepared ? undefined : backend.read(key)),
      close: () =>
        subscribed.then((subscription) => subscription.close(), ignore).then(() => backend.close()),
    }
  }
  return openExistingFile(config.data_dir)
}

export async function examineAutocert(config: Config): Promise<Finding[]> {
  const names = autocertNames(config)
  if (names.length === 0) return []
  const authority = authoritySettings(config)
  const { directoryUrl, isStaging } = authority
  const folder = autocertFolder(config)
  const judge = (vault: Vault | undefined) =>
    Promise.all(
      names.map(async (name) =>
        judgeName(name, await vault?.get(recordId(directoryUrl, name)), Date.now(), isStaging),
      ),
    )
  const judgeStored = async () => {
    const store = await openStoreToRead(config)
    const readOnly = store && { get: (key: string) => store.get(key), put: async () => undefined }
    try {
      return await withTimeout(
        5 * CONNECTION_TIMEOUT_MS,
        judge(readOnly && storeVault(readOnly, () => secretsOf(config))),
        timedOut,
      )
    } finally {
      if (store) await withTimeout(CONNECTION_TIMEOUT_MS, store.close(), () => {})
    }
  }
  const verdicts = await (folder ? judge(folderVault(folder)) : judgeStored()).catch((error) => {
    const { error: cause, fix = 'Start "limen serve", and run this again.' } = errorFields(error)
    return [unknown(`the certificates cannot be read: ${cause}`, fix)]
  })
  return [await judgeAuthority(authority), ...verdicts].map((verdict) => ({ check: 'autocert', ...verdict }))
}
