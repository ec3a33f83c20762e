import type { RE2JS } from 're2js'
import { merged } from '../../common/objects.ts'
import type { Config, Route } from '../../config/config.ts'
import { type BodyNeed, balancesByHash, bodyNeedOf, prefixRewrite } from '../../config/effective.ts'
import { CONTEXT, ROUTING_KEY_HEADER } from '../../http/envoy-contract.ts'
import { CORS_RESPONSE } from '../../http/oauth-paths.ts'
import { isWildcard, wildcardPattern } from '../../http/origin.ts'
import { type RouteClusters, upgradesOf } from './clusters.ts'
import { headerOptions, type Resource, typed } from './parts.ts'
import { responseRewrites } from './response-rewrites.ts'
import type { EnvoyRoute } from './route-tree.ts'
import { routeTimeouts } from './timeouts.ts'

export const EXT_AUTHZ_FILTER = 'envoy.filters.http.ext_authz'

/** For a whole body, Envoy grows its buffer, and answers 413 past that. */
export const bodyInCheck = ({ bytes, isWhole }: BodyNeed): Resource => ({
  max_request_bytes: bytes,
  allow_partial_message: !isWhole,
  pack_as_bytes: true,
})

export function checkContext(
  config: Config,
  context: Record<string, string | undefined>,
  body?: BodyNeed,
): Resource {
  const countsHops = config.xff_num_trusted_hops > 0 && !config.skip_xff_append
  const context_extensions = countsHops ? merged(context, { [CONTEXT.appendsPeer]: 'true' }) : context
  return {
    [EXT_AUTHZ_FILTER]: typed('extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute', {
      check_settings: { context_extensions, with_request_body: body && bodyInCheck(body) },
    }),
  }
}

export const certificateCases = ({ mtls }: Config) => (mtls ? ['valid', 'invalid'] : [undefined])

export const tlsContextFor = (certificate: string | undefined): Resource | undefined =>
  certificate === 'valid' ? { presented: true, validated: true } : undefined

/** Limen's own defaults give way to an app's header. One that the operator wrote replaces it. */
export function responseHeaders(config: Config, sendsHsts: boolean, own: Record<string, string> = {}) {
  if ('disable' in own) return { defaults: {}, written: {} }
  const global = config.set_response_headers
  const defaults: Record<string, string> = {
    'x-frame-options': 'SAMEORIGIN',
    'x-xss-protection': '1; mode=block',
    ...(sendsHsts && { 'strict-transport-security': 'max-age=31536000; includeSubDomains; preload' }),
  }
  return {
    defaults: global ? {} : defaults,
    written: { ...(global && !('disable' in global) && global), ...own },
  }
}

/**
 * One Envoy route for each spelling of the path. With client certificates there are two of each, and the one that
 * matches tells the check whether the chain was valid.
 */
export function envoyRoutes(
  route: Route,
  clusters: RouteClusters | undefined,
  config: Config,
  sendsHsts: boolean,
  earlier: readonly Route[],
): EnvoyRoute[] {
  const { match } = route
  const pattern = isWildcard(route.from) && wildcardPattern(route.from, config.flags.match_any_incoming_port)
  const byHost = pattern
    ? [{ name: ':authority', string_match: { safe_regex: { regex: `(?i)${pattern}` } } }]
    : []
  const byPath =
    match.kind === 'regex'
      ? [{ safe_regex: { regex: match.regex.pattern() } }]
      : match.spellings.map((spelling) => ({ [match.kind]: spelling }))
  const protocols: { match: Partial<Record<'headers', Resource[]>>; cluster: string | undefined }[] = [
    ...(clusters?.exception ? [clusters.exception] : []),
    { match: {}, cluster: clusters?.usual },
  ]
  const variants = byPath.flatMap((path) =>
    certificateCases(config).flatMap((certificate) =>
      protocols.map((protocol) => ({ path, certificate, ...protocol })),
    ),
  )
  const { defaults, written } = responseHeaders(config, sendsHsts, route.set_response_headers)
  const rewrites = responseRewrites(route, !!hostRewrite(route)?.auto_host_rewrite, earlier)

  return variants.map(({ path, certificate, cluster, match: byProtocol }) => ({
    name: route.label,
    match: merged(merged(path, byProtocol), {
      headers: byHost.length > 0 ? [...byHost, ...(byProtocol.headers ?? [])] : byProtocol.headers,
      tls_context: tlsContextFor(certificate),
    }),
    // The check answers `redirect` and `response` routes itself, so their direct response is never sent.
    ...(cluster ? { route: forwarding(route, cluster, config) } : { direct_response: { status: 404 } }),
    response_headers_to_add: [
      ...headerOptions(route.mcpServer ? { ...defaults, ...CORS_RESPONSE } : defaults, 'ADD_IF_ABSENT'),
      ...headerOptions(written, 'OVERWRITE_IF_EXISTS_OR_ADD'),
    ],
    metadata: rewrites?.metadata,
    typed_per_filter_config: merged(
      checkContext(
        config,
        { [CONTEXT.routeId]: route.id, [CONTEXT.clientCertificate]: certificate },
        bodyNeedOf(route),
      ),
      rewrites?.filterConfig ?? {},
    ),
  }))
}

const substitution = (pattern: RE2JS, replacement = ''): Resource => ({
  pattern: { regex: pattern.pattern() },
  substitution: replacement,
})

function forwarding(route: Route, cluster: string, config: Config): Resource {
  const upgrades = upgradesOf(route, config)
  const host = hostRewrite(route)
  return {
    cluster,
    ...routeTimeouts(route, config, upgrades.includes('websocket') || !!route.mcpServer),
    upgrade_configs:
      upgrades.length > 0 ? upgrades.map((upgrade_type) => ({ upgrade_type, enabled: true })) : undefined,
    prefix_rewrite: prefixRewrite(route),
    regex_rewrite:
      route.regex_rewrite_pattern &&
      substitution(route.regex_rewrite_pattern, route.regex_rewrite_substitution),
    ...host,
    append_x_forwarded_host: host && !route.remove_request_headers?.includes('x-forwarded-host'),
    hash_policy: hashPolicy(route),
  }
}

export const hashPolicy = (route: Route): Resource[] | undefined =>
  balancesByHash(route)
    ? [
        { header: { header_name: ROUTING_KEY_HEADER }, terminal: true },
        { connection_properties: { source_ip: true } },
      ]
    : undefined

function hostRewrite(route: Route): Resource | undefined {
  const { host_rewrite, host_rewrite_header, host_path_regex_rewrite_pattern: pattern } = route
  if (host_rewrite) return { host_rewrite_literal: host_rewrite }
  if (host_rewrite_header) return { host_rewrite_header }
  if (pattern) {
    return { host_rewrite_path_regex: substitution(pattern, route.host_path_regex_rewrite_substitution) }
  }
  return route.preserve_host_header ? undefined : { auto_host_rewrite: true }
}
