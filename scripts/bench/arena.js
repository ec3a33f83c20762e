import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import pLimit from 'p-limit'
import { loadConfig } from '../../build/config/load.js'
import { keepUntil } from '../../build/identity/sessions/session.js'
import { identityFor, openConfiguredStore } from '../../build/server/dependencies.js'
import { Collection } from '../../build/store/collection.js'
import { NEVER } from '../../build/store/store.js'
import { Agent, request } from '../lib/agent.js'
import { startEnvoy } from '../lib/envoy.js'
import { Limen, newSecret } from '../lib/limen.js'
import { ROOT } from '../lib/paths.js'
import { acceptsConnections, freePort, launch } from '../lib/processes.js'
import { startProvider } from '../lib/provider.js'
import { bareEnvoy, httpEnvoy, managerOf } from './envoys.js'

export const SESSIONS = 200
export const HOST = 'app.limen.localhost'
export const ORIGIN = `https://${HOST}`
export const FLOOR = join(ROOT, 'scripts/bench/floor.js')

export const OWN_SOCKETS = { ext_authz_address: undefined, http_service_address: undefined }

export const answers = (url, port) => () =>
  request(url, { port }).then(
    ({ status }) => status === 200,
    () => false,
  )

const NEVER_REFRESHED = { refreshAtMs: NEVER, staleAtMs: NEVER, keepAliveAtMs: null }

const envoyType = (name) => `type.googleapis.com/envoy.extensions.filters.${name}`

function upstreamConfig(port) {
  const routes = [
    { match: { prefix: '/' }, direct_response: { status: 200, body: { inline_string: 'hello' } } },
  ]
  const typed_config = {
    '@type': envoyType('network.http_connection_manager.v3.HttpConnectionManager'),
    stat_prefix: 'upstream',
    route_config: { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] },
    http_filters: [{ name: 'router', typed_config: { '@type': envoyType('http.router.v3.Router') } }],
  }
  const address = { socket_address: { address: '127.0.0.1', port_value: port } }
  return {
    static_resources: {
      listeners: [{ address, filter_chains: [{ filters: [{ name: 'http', typed_config }] }] }],
    },
  }
}

/** The provider and the upstream that all contestants share, and the means to start each contestant. */
export async function openArena() {
  const accounts = {
    get: (email) => ({ email, email_verified: true, name: 'Bench User', groups: ['staff', 'engineering'] }),
  }
  const redirectUris = [
    `${ORIGIN}/.pomerium/oauth2/callback`,
    `${ORIGIN}/oauth2/callback`,
    'https://auth.limen.localhost/oauth2/callback',
  ]
  const provider = await startProvider({ accounts, redirectUris })
  const upstreamPort = await freePort()
  await startEnvoy(upstreamConfig(upstreamPort), upstreamPort, { concurrency: 1 })
  const route = {
    from: ORIGIN,
    to: `http://127.0.0.1:${upstreamPort}`,
    pass_identity_headers: true,
    allowed_domains: ['example.com'],
  }

  /** A Limen that has not been started, and the config of its Envoy. */
  async function prepare(settings = {}, options = {}) {
    const [port, checkPort, httpPort] = [await freePort(), await freePort(), await freePort()]
    const config = {
      address: `127.0.0.1:${port}`,
      ext_authz_address: `127.0.0.1:${checkPort}`,
      http_service_address: `127.0.0.1:${httpPort}`,
      log_level: 'error',
      shared_secret: newSecret(),
      cookie_secret: newSecret(),
      ...provider.settings,
      routes: [route],
      ...settings,
    }
    const limen = new Limen(config, { args: ['--no-envoy'], ...options })
    const printed = await limen.run('envoy-config', '--json')
    if (printed.status !== 0) throw new Error(printed.stderr)
    return { port, checkPort, httpPort, limen, bootstrap: JSON.parse(printed.stdout) }
  }

  /** Real logins. Gives each session's cookie. */
  async function signIn(port, cookieName = '_pomerium') {
    const logins = Array.from({ length: SESSIONS }, (_, index) => `user${index}@example.com`)
    return pLimit(4).map(logins, async (login) => {
      const agent = new Agent(login, (url) => (url.startsWith('https:') ? { port } : {}))
      const { status } = await agent.visit(`${ORIGIN}/`)
      if (status !== 200) throw new Error(`A login ended with status ${status}.`)
      return agent
        .cookieHeader(ORIGIN)
        .split('; ')
        .filter((cookie) => cookie.startsWith(`${cookieName}=`))
        .join('; ')
    })
  }

  async function start({ port, httpPort, limen }, envoyConfig) {
    await limen.start(() => acceptsConnections(httpPort))
    const envoy = await startEnvoy(envoyConfig, port)
    return { port, limen, envoy, cookies: await signIn(port), pids: [limen.process.pid, ...limen.workerPids] }
  }

  return {
    provider,
    route,
    prepare,
    signIn,
    httpEnvoy: (prepared) => httpEnvoy(prepared, upstreamPort),
    async envoyAlone() {
      const prepared = await prepare()
      const config = bareEnvoy(prepared, upstreamPort)
      managerOf(config).http_filters.shift()
      return { port: prepared.port, pids: [], envoy: await startEnvoy(config, prepared.port) }
    },
    async floor() {
      const prepared = await prepare()
      const { port, checkPort } = prepared
      const floor = launch(process.execPath, [FLOOR, `127.0.0.1:${checkPort}`])
      await floor.until(() => acceptsConnections(checkPort))
      return { port, pids: [floor.pid], envoy: await startEnvoy(bareEnvoy(prepared, upstreamPort), port) }
    },
    async limen(settings, { adjustEnvoy, ...options } = {}) {
      const prepared = await prepare(settings, options)
      adjustEnvoy?.(prepared.bootstrap)
      return start(prepared, prepared.bootstrap)
    },
    /** With the Envoy that Limen runs itself, which reaches it over Unix sockets. */
    async standalone() {
      const { port, limen } = await prepare(OWN_SOCKETS, { args: [] })
      await limen.start(answers(`${ORIGIN}/healthz`, port))
      return {
        port,
        limen,
        envoy: { pid: limen.envoyPid },
        cookies: await signIn(port),
        pids: [limen.process.pid],
      }
    },
    async limenBare() {
      const prepared = await prepare()
      return start(prepared, bareEnvoy(prepared, upstreamPort))
    },
    async limenOverHttp() {
      const prepared = await prepare()
      const { config } = prepared.limen
      prepared.limen.writeConfig({
        ...config,
        ext_authz_address: 'none',
        forward_auth_address: config.ext_authz_address,
      })
      return start(prepared, httpEnvoy(prepared, upstreamPort))
    },
  }
}

/** Stores copies of a real session, since that many logins would take an hour. Gives their cookies. */
export async function copySessions(limen, count) {
  const { config } = loadConfig({ file: limen.file, environment: {}, purpose: 'sidecar' })
  const store = await openConfiguredStore(config, console)
  const identity = identityFor(config, { store, log: console })
  const records = new Collection(store, 'session', keepUntil)
  const { value: original } = await identity.sessions.scan().next()
  const cookies = await pLimit(2000).map(Array.from({ length: count }), async () => {
    // The copies share a refresh token, so they must never be refreshed.
    const copy = { ...original, id: randomUUID(), ...NEVER_REFRESHED }
    await records.put(copy.id, copy)
    return identity.sessionCookies.issue(copy, ORIGIN).split(';')[0]
  })
  await store.close()
  return cookies
}
