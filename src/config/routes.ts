import { shortHash } from '../common/hash.ts'
import { isRecord, merged } from '../common/objects.ts'
import { formatOrigin, hostKey, isWildcard } from '../http/origin.ts'
import { formatTunnelUrl } from '../http/tunnel-url.ts'
import type { Config, Route, RouteSettings, Settings } from './config.ts'
import { readMcpServer } from './mcp.ts'
import { pathMatch } from './path-match.ts'
import type { Path, Problems } from './problems.ts'
import type { Reader } from './reader.ts'
import { type KnownProviders, RouteAccess } from './route-access.ts'
import { type PolicyContext, routePolicy } from './route-policy.ts'
import { ROUTE } from './schema/sections.ts'
import { parseTemplate, type Template } from './template.ts'
import { keyPair } from './tls.ts'

const MAX_ROUTES = 20_000

export interface PlacedRoute {
  route: Route
  path: Path
  /** The route's `policy` as written, with its variables filled in. */
  rules: unknown
}

type Draft = Omit<PlacedRoute, 'route'> & { route: Omit<Route, 'id'> }

export function readRoutes(
  settings: Settings,
  { mtls, flags, ...providers }: Pick<Config, 'mtls' | 'flags'> & KnownProviders,
  reader: Reader,
): PlacedRoute[] {
  const entries = (['policy', 'routes'] as const).flatMap((key) =>
    (settings[key] ?? []).map((raw, index) => ({ raw, path: [key, index] })),
  )
  if (entries.length > MAX_ROUTES) {
    reader.problems.error(['routes'], `has more than the limit of ${MAX_ROUTES} routes`, 'Split the config.')
    return []
  }
  const { problems } = reader
  const access = new RouteAccess(settings, providers, problems)
  const context = { settings, mtls, flags, reader, problems, access, compiledPolicies: new Map() }
  return withIds(entries.flatMap(({ raw, path }) => readRoute(raw, path, context)))
}

function readRoute(
  raw: unknown,
  path: Path,
  context: PolicyContext &
    Pick<Config, 'flags'> & { settings: Settings; reader: Reader; access: RouteAccess },
): Draft[] {
  const { settings, flags, reader, problems, access } = context
  if (!isRecord(raw)) {
    problems.error(path, 'is not a route', 'Start each route with "- from: …".')
    return []
  }
  const values = reader.section(ROUTE, raw, path)
  const { from } = values
  if (typeof from === 'string') {
    problems.warn([...path, 'from'], `${from} are not supported; this one is not served`, 'Remove it.')
    return []
  }
  const { providerNames, clients, issuers, stepUp } = access.read(values, path)
  const policy = merged(routePolicy(values, issuers, path, context), {
    loginProviders: providerNames,
    issuers,
  })
  const clientCertificate = keyPair(values, ['tls_client_cert', 'tls_client_key'], path, problems)
  const requestHeaders = requestHeaderTemplates(values, path, problems)
  if (!from) {
    if (!problems.hasErrorAt(path, 'from')) {
      problems.error(path, 'has no "from"', 'Add from: https://app.example.com.')
    }
    return []
  }
  const { tunnel, ...origin } = from
  const match = pathMatch(tunnel ? {} : values)
  const matchesAll = match.kind === 'prefix' && match.text === '/'
  const written = new Map(Object.entries(raw).map(([key, value]) => [key.toLowerCase(), value]))
  const mcpServer = written.has('mcp')
    ? readMcpServer(values, written.get('mcp'), { flags, path, problems })
    : undefined
  const route = merged(values, {
    // An MCP server gets no token, so the assertion is all that it has to go by.
    pass_identity_headers:
      values.pass_identity_headers ?? (mcpServer && (settings.pass_identity_headers ?? true)),
    mcpServer,
    from: origin,
    tunnel,
    match,
    policy,
    clientCertificate,
    requestHeaders,
    label:
      values.name ??
      (tunnel ? formatTunnelUrl(origin, tunnel) : formatOrigin(from) + (matchesAll ? '' : match.text)),
    host_rewrite: values.host_rewrite ?? values.set_request_headers?.host,
    clients,
    issuers,
    stepUp,
    served: !written.has('upstream_tunnel') && written.has('mcp') === !!mcpServer,
  })
  return [{ route, path, rules: values.policy }]
}

const NO_HEADERS: ReadonlyMap<string, Template> = new Map()

function requestHeaderTemplates(values: RouteSettings, path: Path, problems: Problems) {
  if (!values.set_request_headers) return NO_HEADERS
  const templates = new Map<string, Template>()
  for (const [name, text] of Object.entries(values.set_request_headers)) {
    const warn = () =>
      problems.warn(
        [...path, 'set_request_headers', name],
        'holds an unknown or unexpanded variable, which becomes empty',
        'Only $pomerium.… variables are filled in here, and none from the environment. Write $$ for a dollar sign.',
      )
    if (name !== 'host') templates.set(name, parseTemplate(text, warn))
  }
  return templates
}

const digest = (value: unknown): string => shortHash(JSON.stringify(value), 20)

/**
 * A route's id is a hash of what decides which requests reach it and where they go: its match and upstreams, and
 * those of the routes ahead of it. An Envoy with an outdated route table then sends an unknown id, rather than
 * getting the old traffic decided by a new route's policy. A change of policy alone keeps the id.
 */
function withIds(drafts: Draft[]): PlacedRoute[] {
  const exactHosts = drafts
    .filter(({ route }) => !isWildcard(route.from) && !route.tunnel)
    .map(({ route }) => hostKey(route.from))
  const ahead = new Map([['*', digest([...new Set(exactHosts)].sort())]])
  return drafts.map(({ route, path, rules }) => {
    const { from, match, to, prefix_rewrite, regex_rewrite_pattern, regex_rewrite_substitution } = route
    const group = route.tunnel ? `tunnel ${route.tunnel}` : isWildcard(from) ? '*' : hostKey(from)
    const rewrites = [prefix_rewrite, regex_rewrite_pattern?.pattern(), regex_rewrite_substitution]
    const id = digest([
      ahead.get(group) ?? route.tunnel,
      from,
      match.kind,
      match.text,
      to,
      rewrites,
      route.host_rewrite,
    ])
    ahead.set(group, id)
    return { route: Object.assign(route, { id }), path, rules }
  })
}
