import { resolve } from 'node:path'
import { stringify } from 'yaml'
import { loadConfig } from '../../src/config/load.ts'
import { ConfigError } from '../../src/config/problems.ts'
import { readFromSnapshot } from '../../src/config/snapshot.ts'

export const SECRET = Buffer.alloc(32, 7).toString('base64')
export const IDP = {
  idp_provider: 'oidc',
  idp_provider_url: 'https://idp.example',
  idp_client_id: 'limen',
  idp_client_secret: 's',
}

export const PARTNER = { ...IDP, idp_provider_url: 'https://idp.example/partner' }

/** Loads a config that is given as an object, as text or as bytes, with no disk or environment involved. */
export function load(source, { environment = {}, files = {}, purpose = 'standalone' } = {}) {
  const text = typeof source === 'string' || Buffer.isBuffer(source) ? source : stringify(source)
  const contents = new Map(
    Object.entries(files).map(([name, content]) => [resolve(name), Buffer.from(content)]),
  )
  return loadConfig({
    file: 'c.yaml',
    environment,
    purpose,
    readFile: readFromSnapshot(contents.set('c.yaml', Buffer.from(text))),
  })
}

/** Its errors and warnings. Anything thrown but a `ConfigError` fails the test. */
export function problemsOf(source, options) {
  try {
    return load(source, options).warnings
  } catch (error) {
    if (error instanceof ConfigError) return error.problems
    throw error
  }
}
