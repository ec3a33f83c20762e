import { openSync } from 'node:fs'
import { join } from 'node:path'
import { SignJWT } from 'jose'
import { scratchFolder } from '../lib/processes.js'
import { startPostgres, startRedis } from '../lib/stores.js'
import { copySessions, ORIGIN, SESSIONS } from './arena.js'
import { managerOf } from './envoys.js'

const MANY = 10_000
const STORED = 100_000
const ACTIVE = 20_000
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** Leaves Envoy one route for everything and no route ids, so that Limen matches by itself. */
function withoutRouteIds(bootstrap) {
  const table = managerOf(bootstrap).route_config
  const { typed_per_filter_config: _, ...route } = table.virtual_hosts[0].routes.find(({ name }) => name)
  table.virtual_hosts = [{ name: 'all', domains: ['*'], routes: [{ ...route, match: { prefix: '/' } }] }]
}

/** As in Istio, where Envoy keeps its connections to Limen for good. */
function withLastingConnections({ static_resources: { clusters } }) {
  for (const options of Object.values(clusters[0].typed_extension_protocol_options)) {
    options.common_http_protocol_options = undefined
  }
}

/** Half on hosts of their own, and half ahead of the route in use on its host. */
export const manyRoutes = ({ route }) => ({
  routes: [
    ...times(MANY - 1, (index) =>
      index % 2
        ? { ...route, prefix: `/service-${index}/` }
        : { ...route, from: `https://app${index}.example` },
    ),
    route,
  ],
})

/** Each starts its contestant. Those after the first three run only in the full benchmark. */
export const CASES = {
  limen: (arena) => arena.limen(),
  envoy: async (arena, { limen }) => ({ cookies: limen.cookies, ...(await arena.envoyAlone()) }),
  floor: async (arena, { limen }) => ({ cookies: limen.cookies, ...(await arena.floor()) }),
  short: async (arena) => ({ ...(await arena.standalone()), kind: 'short' }),
  shortFloor: (_, { floor }) => ({ ...floor, kind: 'short' }),
  bare: (arena) => arena.limenBare(),
  lasting: (arena) => arena.limen({}, { adjustEnvoy: withLastingConnections }),
  http: (arena) => arena.limenOverHttp(),
  logging: (arena) =>
    arena.limen(
      { log_level: 'info' },
      { stdio: ['ignore', openSync(join(scratchFolder(), 'log'), 'w'), 'pipe'] },
    ),
  postgres: async (arena) => arena.limen((await startPostgres()).settings),
  redis: async (arena) => arena.limen((await startRedis()).settings),
  routes: (arena) => arena.limen(manyRoutes(arena)),
  matching: (arena) => arena.limen(manyRoutes(arena), { adjustEnvoy: withoutRouteIds }),
  async stored(arena) {
    const contestant = await arena.limen()
    await copySessions(contestant.limen, STORED)
    return contestant
  },
  emails(arena) {
    const or = times(MANY, (index) => ({ email: { is: `user${MANY - 1 - index}@example.com` } }))
    return arena.limen({
      routes: [{ from: ORIGIN, to: arena.route.to, pass_identity_headers: true, policy: { allow: { or } } }],
    })
  },
  anonymous: async (arena) => ({ ...(await arena.limen()), cookies: ['visits=1'], status: 302 }),
  async forged(arena) {
    const contestant = await arena.limen()
    return {
      ...contestant,
      cookies: contestant.cookies.map((cookie) => `${cookie.slice(0, -6)}FORGED`),
      status: 302,
      kind: 'forged',
    }
  },
  signing: (arena) => arena.limen({ jwt_assertion_reuse: '0s' }),
  async cold(arena) {
    const contestant = await arena.limen()
    // More than any cache holds, so each request is a first one.
    return { ...contestant, cookies: await copySessions(contestant.limen, STORED) }
  },
  async active(arena) {
    const contestant = await arena.limen()
    return {
      ...contestant,
      cookies: [...contestant.cookies, ...(await copySessions(contestant.limen, ACTIVE - SESSIONS))],
    }
  },
  async workloads(arena) {
    const { url: issuer, privateKey } = arena.provider
    const admitsJobs = { bearer_token_format: 'jwt', policy: { allow: { or: [{ provider: 'ci' }] } } }
    const contestant = await arena.limen({
      identity_providers: { ci: { issuer, audiences: [ORIGIN] } },
      routes: [{ ...arena.route, ...admitsJobs }],
    })
    const tokenOf = async (index) => {
      const claims = { iss: issuer, aud: ORIGIN, sub: `repo:acme/app${index}:ref:refs/heads/main` }
      const jwt = new SignJWT(claims)
        .setProtectedHeader({ alg: 'RS256', kid: 'first' })
        .setExpirationTime('1d')
      return `Bearer ${await jwt.sign(privateKey)}`
    }
    return { ...contestant, cookies: await Promise.all(times(SESSIONS, tokenOf)) }
  },
  workers: (arena) => arena.limen({ workers: 2 }),
}

export const LABELS = {
  envoy: 'Envoy alone',
  floor: 'Floor',
  limen: 'Limen',
  bare: 'Limen behind the bare filter',
  lasting: 'Limen, on connections that are never replaced',
  http: 'Limen over HTTP',
  shortFloor: 'Floor, short requests',
  short: 'Limen standalone, short requests',
  logging: 'Limen with the decision log',
  postgres: 'Limen on PostgreSQL',
  redis: 'Limen on Redis',
  routes: 'Limen, 10,000 routes',
  matching: 'Limen, 10,000 routes, matched by Limen',
  stored: 'Limen, 100,000 stored sessions',
  emails: 'Limen, a rule of 10,000 emails',
  anonymous: 'Limen, anonymous redirects',
  forged: 'Limen, forged cookies',
  signing: 'Limen, assertion reuse off',
  cold: "Limen, each request a session's first",
  active: 'Limen, 20,000 active sessions',
  workloads: 'Limen, workload tokens in place of cookies',
  workers: 'Limen, 2 workers',
  'oauth2-proxy': 'oauth2-proxy',
  pomerium: 'Pomerium',
}
