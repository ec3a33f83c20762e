// Warns of routes that no request can reach, and of keys and rules in a route that can never apply.

import { isReserved, RESERVED_PREFIXES } from '../http/envoy-contract.ts'
import { hostKey, isWildcard, wildcardPattern } from '../http/origin.ts'
import { type Advice, deadOperand, never } from '../policy/dead-operands.ts'
import { deadRules } from '../policy/dead-rules.ts'
import type { Purpose } from './checks.ts'
import type { Config, PathMatch, Route } from './config.ts'
import { prefixRewrite } from './effective.ts'
import type { Problems } from './problems.ts'
import { SHORTHAND_KEYS, shorthandCriteria } from './route-policy.ts'
import type { PlacedRoute } from './routes.ts'
import { compileRegex } from './schema/network-types.ts'

/** Each is tried against every later route of its host, so their number bounds the work. */
const MAX_COMPARED = 100

export function checkDeadRoutes(routes: PlacedRoute[], config: Config, purpose: Purpose, problems: Problems) {
  const hosts = new Map<string, EarlierRoutes>()
  const wildcards: { covers(host: string): boolean; earlier: EarlierRoutes }[] = []
  for (const placed of routes) {
    const { route, path } = placed
    if (route.tunnel) {
      checkRules(placed, { seesCertificates: purpose === 'sidecar' || !!config.mtls }, problems)
      continue
    }
    const key = hostKey(route.from)
    const earlier = hosts.get(key) ?? new EarlierRoutes()
    if (!hosts.has(key) && isWildcard(route.from) && wildcards.length < MAX_COMPARED) {
      const pattern = compileRegex(wildcardPattern(route.from, config.flags.match_any_incoming_port))
      wildcards.push({ covers: (host) => pattern.matches(host), earlier })
    }
    hosts.set(key, earlier)
    if (problems.hasErrorAt(path, 'prefix', 'path', 'regex')) continue

    const runsEnvoy = purpose === 'standalone' || (purpose === 'either' && route.to !== undefined)
    const wider = isWildcard(route.from) ? wildcards.filter(({ covers }) => covers(key)) : []
    const shadow = [earlier, ...wider.map((each) => each.earlier)]
      .map((each) => each.covering(route.match))
      .find((found) => found !== undefined)
    earlier.add(route)
    // An operator's own Envoy, or `--route`, can pick a route by its name wherever it stands.
    if (shadow && (runsEnvoy || !route.name)) {
      const fix = 'The first match wins: put the narrower route first.'
      problems.warn(path, `is never reached, since ${shadow.label} above it matches all that it does`, fix)
    }
    const unmatchable = whyUnmatchable(route.match, runsEnvoy ? config : undefined)
    if (unmatchable) problems.warn([...path, route.match.kind], unmatchable.cause, unmatchable.fix)
    checkOverridden(placed, problems)
    checkRules(placed, { seesCertificates: !runsEnvoy || !!config.mtls }, problems)
  }
}

/** The routes of one host so far. */
class EarlierRoutes {
  readonly #byMatch = new Map<string, Route>()
  readonly #prefixLengths = new Set<number>()
  readonly #byRegex: Route[] = []

  add(route: Route): void {
    const { match } = route
    const asPrefix = match.kind === 'regex' && regexAsPrefix(match.text)
    const [kind, texts] = asPrefix
      ? ['prefix', [asPrefix]]
      : [match.kind, match.kind === 'regex' ? [match.text] : match.spellings]
    for (const text of texts) {
      if (!this.#byMatch.has(kind + text)) this.#byMatch.set(kind + text, route)
      if (kind === 'prefix') this.#prefixLengths.add(text.length)
    }
    if (kind === 'regex' && this.#byRegex.length < MAX_COMPARED) this.#byRegex.push(route)
  }

  /** A route that matches every path that `match` does. */
  covering(match: PathMatch): Route | undefined {
    const start = match.kind === 'regex' ? literalStart(match.text).text || '/' : match.text
    for (const length of this.#prefixLengths) {
      const byPrefix = length <= start.length && this.#byMatch.get(`prefix${start.slice(0, length)}`)
      if (byPrefix) return byPrefix
    }
    const matchesPath = (route: Route) => route.match.kind === 'regex' && route.match.regex.matches(start)
    const byRegex = match.kind === 'path' ? this.#byRegex.find(matchesPath) : undefined
    return this.#byMatch.get(match.kind + match.text) ?? byRegex
  }
}

/** The plain text that every match of an expression starts with, and the rest of the expression. */
function literalStart(pattern: string): { text: string; rest: string } {
  if (hasOuterAlternatives(pattern)) return { text: '', rest: pattern }
  const [written = ''] = /^\^?(?:(?:[\w/~%@:,=!-]|\\[^\w\s])(?![*?{]))*/.exec(pattern) ?? []
  return { text: written.replace(/^\^|\\(.)/g, '$1'), rest: pattern.slice(written.length) }
}

function hasOuterAlternatives(pattern: string): boolean {
  let depth = 0
  for (const character of pattern.replace(/\\.|\[\^?\]?(?:\\.|[^\]\\])*\]/gs, '')) {
    if (character === '|' && depth === 0) return true
    depth += Number(character === '(') - Number(character === ')')
  }
  return false
}

function regexAsPrefix(pattern: string): string | undefined {
  const { text, rest } = literalStart(pattern)
  return /^(\.\*|\(\.\*\))\$?$/.test(rest) ? text || '/' : undefined
}

/** `envoy` has the settings of Limen's own Envoy, if that is the one in use. */
function whyUnmatchable(match: PathMatch, envoy: Config | undefined): Advice | undefined {
  const { text, rest } = match.kind === 'regex' ? literalStart(match.text) : { text: match.text, rest: '' }
  const isWholePath = match.kind !== 'prefix' && /^\$?$/.test(rest)
  if (isWholePath ? isReserved(text) : RESERVED_PREFIXES.some((prefix) => text.startsWith(prefix))) {
    return never(
      'Limen answers this path itself',
      'Use another path, with prefix_rewrite if the app needs this one.',
    )
  }
  if (/^[^/]/.test(text)) return never('the expression must match the whole path', 'Start it with "/".')
  if (text.includes('?')) return never('the query is no part of the path', 'Leave the query out.')
  if (match.kind !== 'regex' && text.includes('*')) {
    return { cause: 'has a *, which matches only a star', fix: 'Write a prefix without it, or a regex.' }
  }
  if (/^\/\*\$?$/.test(rest)) {
    return {
      cause: 'ends in /*, which matches only slashes',
      fix: 'Write /.* to match the rest of the path.',
    }
  }
  if (envoy?.merge_slashes && text.includes('//')) {
    return never('Envoy merges repeated slashes', 'Write one slash, or set merge_slashes: false.')
  }
  if (envoy?.normalize_path && /\/\.\.?\//.test(isWholePath ? `${text}/` : text)) {
    return never('Envoy resolves . and .. first', 'Write the path without them.')
  }
  if (envoy && envoy.path_with_escaped_slashes_action !== 'keep_unchanged' && /%2f|%5c/i.test(text)) {
    return never('Envoy does not keep escaped slashes', 'Remove path_with_escaped_slashes_action.')
  }
  return undefined
}

const ONE_OF = [
  ['regex', 'path', 'prefix'],
  ['redirect', 'response', 'to'],
] as const

function checkOverridden({ route, path }: PlacedRoute, problems: Problems): void {
  for (const keys of ONE_OF) {
    const [winner, ...losers] = keys.filter((key) => route[key] !== undefined)
    for (const key of losers) {
      problems.warn([...path, key], `is ignored beside ${winner}`, 'Keep one of the two.')
    }
  }
  if (route.to?.some(({ path: written = '/' }) => written !== '/' && written !== prefixRewrite(route))) {
    const fix = 'Write the upstreams without a path, and use prefix_rewrite.'
    problems.warn([...path, 'to'], 'has a path that is ignored, since another rewrite applies', fix)
  }
}

function checkRules(
  { route, path, rules }: PlacedRoute,
  { seesCertificates }: { seesCertificates: boolean },
  problems: Problems,
): void {
  if (problems.hasErrorAt(path, 'policy', ...SHORTHAND_KEYS)) return
  const lists = { allowed_users: 'user', allowed_domains: 'domain' } as const
  for (const [key, criterion] of Object.entries(lists)) {
    for (const [index, operand] of (route[key as keyof typeof lists] ?? []).entries()) {
      const advice = deadOperand(criterion, 'is', operand, true)
      if (advice) problems.warn([...path, key, index], advice.cause, advice.fix)
    }
  }
  const { match } = route
  const pathStart = match.kind === 'regex' ? literalStart(match.text).text : match.text
  // Letting preflights through is no rule on who may pass, and a key with several criteria is advised on once.
  const written = shorthandCriteria(route, route.issuers).filter(({ key }) => key !== 'cors_allow_preflight')
  const shorthands = written.filter(({ key }, index) => key !== written[index - 1]?.key)
  const providers = [...route.policy.loginProviders, ...route.issuers.map(({ name }) => name)]
  const takesWorkloads = route.issuers.length > 0
  const context = { pathStart, seesCertificates, providers, takesWorkloads, nowMs: Date.now(), shorthands }
  for (const { path: within, cause, fix } of deadRules(rules, context)) {
    problems.warn([...path, ...within], cause, fix)
  }
}
