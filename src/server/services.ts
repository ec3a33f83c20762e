// Puts the parts of one config together.

import { Pipeline } from '../authz/pipeline.ts'
import type { Config } from '../config/config.ts'
import type { IdentityDependencies } from '../identity/dependencies.ts'
import { createIdentity } from '../identity/identity.ts'
import type { RefreshState } from '../identity/sessions/refresher.ts'
import { createLoginTools, type LoginServices } from '../login/login.ts'
import type { OAuth } from '../oauth/oauth.ts'
import type { RouteTable } from '../routing/table.ts'
import type { Metrics } from '../telemetry/metrics.ts'
import type { Tracer } from '../telemetry/tracing.ts'
import type { WebApp } from '../web/app.ts'

/** All that belongs to one config. A reload makes it anew, and a request keeps the one that it began with. */
export interface Services extends LoginServices {
  pipeline: Pipeline
  /** Loads on first use, since many sidecars never draw a page. */
  web(): Promise<WebApp>
}

interface Dependencies extends Omit<IdentityDependencies, 'settings'> {
  table: RouteTable
  metrics: Metrics
  tracer?: Tracer | undefined
  refreshes: RefreshState
  isDraining(): boolean
}

export function createServices(config: Config, deps: Dependencies): Services {
  const { table, secrets, providers, clock, log, metrics, tracer, refreshes, isDraining } = deps
  const shared: LoginServices = {
    ...createIdentity({ ...deps, settings: config }, refreshes),
    ...createLoginTools(secrets, clock),
    config,
    table,
    providers,
    clock,
    log,
  }
  let authorizationServer: Promise<OAuth> | undefined
  const oauth = () => {
    authorizationServer ??= import('../oauth/oauth.ts').then(({ createOAuth }) => createOAuth(config, deps))
    return authorizationServer
  }
  let app: Promise<WebApp> | undefined
  const web = () => {
    app ??= import('../web/app.ts').then(({ createWebApp }) => createWebApp({ ...shared, isDraining, oauth }))
    return app
  }
  const pipeline = new Pipeline({
    ...shared,
    secrets,
    metrics,
    tracer,
    serveReserved: async (...request) => (await web()).fetch(...request),
    refusalPage: async (...refusal) => (await web()).refusalPage(...refusal),
  })
  return { ...shared, pipeline, web }
}
