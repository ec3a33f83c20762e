// `config` reads the file and the environment, validates them, and gives a frozen `Config`. Start with `loadConfig`
// below. `schema/` declares every key, `reader.ts` parses values by that schema, and `checks.ts` finds the problems
// that span several keys. All problems are reported together.

import { homedir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { hostKey } from '../http/origin.ts'
import { accessLogFields } from './access-log.ts'
import { checkAutocert, isBucketUrl } from './autocert.ts'
import { readBranding } from './branding.ts'
import { checkRoutes, checkSettings, type Purpose } from './checks.ts'
import type { Config, Settings } from './config.ts'
import { checkCookies, checkDevices, checkHandedOutTokens } from './credential-checks.ts'
import { checkDeadRoutes } from './dead-routes.ts'
import { type ReadFile, readFromDisk } from './files.ts'
import { readFlags } from './flags.ts'
import { checkForwardAuth } from './forward-auth-checks.ts'
import { idpClient } from './idp.ts'
import { checkMcp } from './mcp.ts'
import { type Problem, Problems } from './problems.ts'
import { checkProviderRules } from './provider-checks.ts'
import { readIssuers, readLoginProviders } from './providers.ts'
import { Reader } from './reader.ts'
import { readRoutes } from './routes.ts'
import { GLOBAL } from './schema/sections.ts'
import type { Environment } from './schema/variables.ts'
import { readSources } from './sources.ts'
import { keyPair, readListenerCertificates, readMtls } from './tls.ts'
import { readTracing } from './tracing.ts'
import { checkTunnels } from './tunnel-checks.ts'

export interface LoadOptions {
  /** Without a file, the environment holds the whole config. */
  file: string | undefined
  environment: Environment
  purpose: Purpose
  readFile?: ReadFile
}

/** Throws a `ConfigError` that lists every problem, if any of them is an error. */
export function loadConfig(options: LoadOptions): { config: Config; warnings: Problem[] } {
  const { file, environment, purpose, readFile = readFromDisk } = options
  const { raw, locate, warnings } = readSources(file, environment, readFile)
  const problems = new Problems(locate)
  const reader = new Reader(problems, {
    readFile,
    environment,
    configFile: file ?? 'environment',
    needsFiles: purpose !== 'offline',
  })

  const settings = reader.section(GLOBAL, raw, [])
  const mtls = readMtls(settings, reader)
  const loginProviders = readLoginProviders(settings, reader)
  const providers = {
    loginProviders,
    providerClients: [...loginProviders.values()].flatMap((provider) => idpClient(provider) ?? []),
    issuers: readIssuers(settings, reader, { loginProviders, environment }),
  }
  const flags = readFlags(settings, problems)
  const placedRoutes = readRoutes(settings, { mtls, flags, ...providers }, reader)
  const routes = placedRoutes.map(({ route }) => route)
  const clients = [...routes.flatMap((route) => route.clients), ...providers.providerClients]
  const authenticateHost = settings.authenticate_service_url
  const servesRoutes =
    authenticateHost &&
    routes.some(({ from, tunnel }) => !tunnel && hostKey(from) === hostKey(authenticateHost))

  const { policy: _olderRoutes, downstream_mtls: _mtls, runtime_flags: _flags, ...others } = settings
  const { login_providers: _logins, identity_providers: _issuers, ...plainSettings } = others
  const config: Config = {
    ...plainSettings,
    routes,
    mtls,
    branding: readBranding(settings, reader),
    access_log_fields: accessLogFields(settings, routes, problems),
    tracing: readTracing(settings, reader),
    ...providers,
    defaultIdp: providers.providerClients.find(({ provider }) => provider.name === DEFAULT_PROVIDER),
    idpClients: new Map(clients.map((client) => [client.id, client])),
    dedicatedAuthenticateHost: servesRoutes ? undefined : authenticateHost,
    data_dir: dataDir(settings, file, environment),
    autocert_dir: autocertDir(settings, file),
    flags,
    listenerCertificates: readListenerCertificates(settings, reader),
    extAuthzCertificate: keyPair(
      settings,
      ['ext_authz_certificate', 'ext_authz_certificate_key'],
      [],
      problems,
    ),
    extAuthzClientCertificate: keyPair(
      settings,
      ['ext_authz_client_certificate', 'ext_authz_client_certificate_key'],
      [],
      problems,
    ),
  }
  checkRoutes(placedRoutes, settings, purpose, problems)
  checkDeadRoutes(placedRoutes, config, purpose, problems)
  checkTunnels(placedRoutes, problems)
  checkMcp(placedRoutes, problems)
  checkForwardAuth(placedRoutes, config, purpose, problems)
  checkProviderRules(placedRoutes, config, purpose, problems)
  checkSettings(config, purpose, problems)
  checkAutocert(config, purpose, problems)
  checkCookies(config, problems)
  checkHandedOutTokens(config, placedRoutes, problems)
  checkDevices(placedRoutes, problems)
  return { config: Object.freeze(config), warnings: [...warnings, ...problems.warningsOrThrow()] }
}

/** A relative path starts at the config's folder, so that commands find the same data from any directory. */
const resolveFolder = (folder: string, file: string | undefined): string =>
  resolve(dirname(file ?? '.'), folder.replace(/^~(?=\/)/, homedir))

const autocertDir = ({ autocert_dir: folder }: Settings, file: string | undefined) =>
  folder && !isBucketUrl(folder) ? resolveFolder(folder, file) : folder

function dataDir({ data_dir }: Settings, file: string | undefined, environment: Environment): string {
  if (data_dir) return resolveFolder(data_dir, file)
  return join(environment.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'limen')
}
