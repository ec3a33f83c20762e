// What `identity` is given from outside: the clock, the store and the providers. Commands use this too.

import { ensurePrivateFolder } from '../common/private-files.ts'
import type { Config } from '../config/config.ts'
import { createIdentity, type Identity } from '../identity/identity.ts'
import { RefreshState } from '../identity/sessions/refresher.ts'
import { Providers } from '../idp/providers.ts'
import type { IssuerDependencies } from '../idp/trusted-issuers.ts'
import { openStore, type StoreUse } from '../store/open.ts'
import type { Store } from '../store/store.ts'
import { createAudit } from '../telemetry/audit.ts'
import { callObserver } from '../telemetry/calls.ts'
import type { Logger } from '../telemetry/log.ts'
import { type Dependency, type Metrics, noMetrics } from '../telemetry/metrics.ts'
import type { Tracer } from '../telemetry/tracing.ts'
import { observedFetch } from './observed-fetch.ts'
import { secretsOf } from './secrets.ts'

/** What a process keeps across reloads. */
export interface Resources {
  store: Store
  log: Logger
  metrics: Metrics & { registry?: { getMetricsAsJSON(): Promise<object[]> } }
  tracer: Tracer | undefined
  refreshes: RefreshState
  lastKeys?: IssuerDependencies['lastKeys']
  routeNames: readonly string[]
}

export const clock = Date.now

export function openConfiguredStore(config: Config, log: Logger, use?: StoreUse): Promise<Store> {
  if (config.databroker_storage_type === 'file') ensurePrivateFolder(config.data_dir)
  return openStore(config, clock, log, use)
}

/** Gives nothing where nobody would see the result. */
export const observerOf = (
  dependency: Dependency,
  { metrics, tracer }: Pick<Resources, 'metrics' | 'tracer'>,
) => (tracer || metrics !== noMetrics ? callObserver(dependency, metrics, tracer) : undefined)

export function dependenciesOf(
  config: Config,
  {
    store,
    log,
    metrics,
    tracer,
    lastKeys,
  }: Pick<Resources, 'store' | 'log' | 'metrics' | 'tracer' | 'lastKeys'>,
) {
  const observe = observerOf('provider', { metrics, tracer })
  const providers = new Providers(config, clock, log, {
    decorate: observe && ((fetch) => observedFetch(fetch, observe)),
    lastKeys,
  })
  return { secrets: secretsOf(config), store, providers, clock, log, audit: createAudit(log, metrics) }
}

/** For a command that works on the store beside a running server. */
export function identityFor(config: Config, { store, log }: Pick<Resources, 'store' | 'log'>): Identity {
  const dependencies = dependenciesOf(config, { store, log, metrics: noMetrics, tracer: undefined })
  return createIdentity({ ...dependencies, settings: config }, new RefreshState())
}
