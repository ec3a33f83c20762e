import { Checker } from '../../src/authz/check.ts'
import { noMetrics } from '../../src/common/metrics.ts'
import { CheckRequest, CheckResponse } from '../../src/gen/envoy/service/auth/v3/external_auth.ts'
import { createIdentity } from '../../src/identity/identity.ts'
import { RefreshState } from '../../src/identity/refresher.ts'
import { Providers } from '../../src/idp/providers.ts'
import { RouteTable } from '../../src/routing/table.ts'
import { secretsOf } from '../../src/server/secrets.ts'
import { openMemory } from '../../src/store/memory.ts'
import { createWebApp } from '../../src/web/app.ts'
import { IDP, load, SECRET } from './config.ts'

export const START_MS = Date.parse('2030-01-01T00:00:00Z')
export const quietLog = new Proxy({}, { get: () => () => false })

/** Limen's parts in this process, on a clock that the test moves. */
export function assemble(settings = {}, openStore = openMemory) {
  const time = { nowMs: START_MS }
  const clock = () => time.nowMs
  const routes = [
    { from: 'https://app.example', allowed_domains: ['example.com'], pass_identity_headers: true },
  ]
  const { config } = load(
    { ...IDP, shared_secret: SECRET, cookie_secret: SECRET, routes, ...settings },
    { purpose: 'sidecar' },
  )
  const store = openStore(clock)
  const context = {
    settings: config,
    secrets: secretsOf(config),
    store,
    providers: new Providers(config, clock),
    clock,
    log: quietLog,
    audit() {},
  }
  const identity = createIdentity(context, new RefreshState())
  const shared = { config, table: new RouteTable(config), identity, clock, log: quietLog }
  const checker = new Checker({
    ...shared,
    metrics: noMetrics,
    web: createWebApp({ ...shared, isDraining: () => false }),
  })

  /** The status that a client would get, or "allowed", and the headers that Check sets. */
  async function check({ headers = {}, ...fields } = {}) {
    const http = {
      method: 'GET',
      host: 'app.example',
      path: '/',
      scheme: 'https',
      body: '',
      rawBody: Buffer.alloc(0),
      ...fields,
    }
    const attributes = {
      request: {
        http: { ...http, headers: Object.entries(headers).map(([key, value]) => ({ key, value })) },
      },
      contextExtensions: new Map(),
    }
    const { status, okResponse, deniedResponse } = CheckResponse.decode(
      await checker.check(Buffer.from(CheckRequest.encode({ attributes }).finish())),
    )
    const lines = (okResponse ?? deniedResponse).headers.map(({ header }) => [header.key, header.value])
    return {
      status: status.code === 0 ? 'allowed' : deniedResponse.status.code,
      headers: Object.fromEntries(lines),
      body: deniedResponse?.body,
    }
  }

  const signIn = (claims = {}) =>
    identity.sessions.create(config.defaultIdp.id, {
      tokens: { accessToken: 'access' },
      claims: { sub: 'ann', email: 'ann@example.com', ...claims },
    })
  const cookieOf = (session) => identity.authenticator.cookieFor(session, 'https://app.example').split(';')[0]
  return { ...shared, time, store, check, checker, signIn, cookieOf }
}
