// Warns of settings that give an app credentials for other hosts, or that browsers would refuse to follow.

import { isIP } from 'node:net'
import { bareHost, isLoopback } from '../common/hosts.ts'
import { isWildcard, type Origin, wildcardPattern } from '../http/origin.ts'
import type { Config, Route } from './config.ts'
import { bearerFormat } from './effective.ts'
import type { Problems } from './problems.ts'
import type { PlacedRoute } from './routes.ts'
import { compileRegex } from './schema/network-types.ts'

const BEARER_VARIABLES = { idp_access_token: 'access_token', idp_identity_token: 'id_token' } as const

const matchesHost = (from: Origin, host: string): boolean =>
  isWildcard(from)
    ? compileRegex(wildcardPattern({ ...from, port: undefined }, true)).matches(host)
    : from.host === host

export function checkHandedOutTokens(config: Config, routes: PlacedRoute[], problems: Problems): void {
  for (const [index, host] of config.programmatic_redirect_domain_whitelist.entries()) {
    if (isLoopback(host) || !config.routes.some(({ from }) => matchesHost(from, host.toLowerCase()))) continue
    problems.warn(
      ['programmatic_redirect_domain_whitelist', index],
      "is a route's host, so that app can get its visitors' tokens for every host",
      'Remove it, unless you trust the app that far.',
    )
  }

  for (const [format, variable] of Object.entries(BEARER_VARIABLES)) {
    const accepting = config.routes.filter((route) => bearerFormat(route, config) === format)
    const isSent = ({ requestHeaders }: Route) =>
      [...requestHeaders.values()]
        .flat()
        .some((part) => typeof part === 'object' && 'variable' in part && part.variable === variable)
    for (const { route, path } of routes.filter((placed) => isSent(placed.route))) {
      const opened = accepting.find(
        ({ from, clients }) =>
          (isWildcard(from) || from.host !== route.from.host) &&
          clients.some(({ id }) => route.clients.some((own) => own.id === id)),
      )
      if (!opened) continue
      problems.warn(
        [...path, 'set_request_headers'],
        `gives the app $pomerium.${variable}, which ${opened.label} accepts as a bearer token`,
        'Send $pomerium.jwt instead, or give this route its own idp_client_id.',
      )
    }
  }
}

/** A browser drops a cookie that breaks these rules, and then no login can finish. */
export function checkCookies(
  { cookie_name: name, cookie_domain: domain, routes }: Config,
  problems: Problems,
): void {
  if (domain && /^__Host-/i.test(name)) {
    problems.warn(
      ['cookie_name'],
      'starts with __Host-, which browsers refuse beside cookie_domain',
      'Use __Secure-.',
    )
  }
  const plain = routes.find(({ from, policy }) => from.scheme === 'http' && policy.asksForLogin)
  if (plain && /^__(Host|Secure)-/i.test(name)) {
    problems.warn(
      ['cookie_name'],
      `has a prefix that browsers refuse on ${plain.label}`,
      'Use https://, or drop the prefix.',
    )
  }
  const isTopLevel =
    domain &&
    /^\.?[^.]+$/.test(domain) &&
    routes.some(({ from }) => from.host.endsWith(domain.replace(/^\.?/, '.')))
  if (isTopLevel) {
    problems.warn(
      ['cookie_domain'],
      'is a top-level domain, for which browsers keep no cookie',
      'Use a domain of your own, such as example.com.',
    )
  }
}

const allowsWebAuthn = ({ scheme, host }: Origin): boolean =>
  !isIP(bareHost(host)) && (scheme === 'https' || /(^|\.)localhost$/.test(host))

export function checkDevices(routes: PlacedRoute[], problems: Problems): void {
  for (const { route, path } of routes) {
    if (!route.policy.usesDevices || allowsWebAuthn(route.from)) continue
    problems.warn(
      [...path, 'from'],
      'has a device rule, but browsers offer WebAuthn only on HTTPS and to a host with a name',
      'Use https:// and a host name.',
    )
  }
}
