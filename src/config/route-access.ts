// Whose word a route takes: its login providers and trusted issuers, and how recent and strong a login must be.

import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { suggestion } from '../common/spelling.ts'
import type { StepUp } from '../http/step-up.ts'
import type { Config, IdpClient, RouteSettings, Settings, TrustedIssuer } from './config.ts'
import { bearerFormat } from './effective.ts'
import { idpClient } from './idp.ts'
import type { Path, Problems } from './problems.ts'

const MAX_ACR_VALUES = 16
const NO_ISSUERS: readonly TrustedIssuer[] = []

export type KnownProviders = Pick<Config, 'loginProviders' | 'providerClients' | 'issuers'>

export class RouteAccess {
  readonly #settings: Settings
  readonly #known: KnownProviders
  readonly #problems: Problems
  /** For the routes that name no provider, which may be thousands. */
  readonly #usual: { providerNames: readonly string[]; clients: readonly IdpClient[] }

  constructor(settings: Settings, known: KnownProviders, problems: Problems) {
    this.#settings = settings
    this.#known = known
    this.#problems = problems
    const names = [...known.loginProviders.keys()]
    // With no provider at all, as for `limen test` in CI, the top-level one is assumed.
    const isDefaultAlone = names.length === 0 || names.includes(DEFAULT_PROVIDER)
    const providerNames = isDefaultAlone ? [DEFAULT_PROVIDER] : names
    this.#usual = { providerNames, clients: this.#clientsOf(providerNames) }
  }

  read(route: RouteSettings, path: Path) {
    const { providerNames, clients } = this.#logins(route, path)
    return {
      providerNames,
      clients,
      issuers: this.#issuers(route, path),
      stepUp: this.#stepUp(route, path),
    }
  }

  #logins(route: RouteSettings, path: Path) {
    const { loginProviders } = this.#known
    const written = route.login_providers && [...new Set(route.login_providers)]
    // The top-level provider may come from the environment. If a route needs it, its absence is reported as such.
    this.#requireKnown(written, [DEFAULT_PROVIDER, ...loginProviders.keys()], path, 'login_providers')
    const { providerNames, clients } = written
      ? { providerNames: written, clients: this.#clientsOf(written) }
      : this.#usual
    if (!route.idp_client_id && !route.idp_client_secret) return { providerNames, clients }

    if (providerNames.length !== 1) {
      const key = route.idp_client_id ? 'idp_client_id' : 'idp_client_secret'
      const fix = "Name one in the route's login_providers, or add an entry for this client to the setting."
      this.#problems.error([...path, key], 'needs a route with exactly one login provider', fix)
    }
    const provider = loginProviders.get(providerNames[0] ?? '')
    const own = provider && idpClient(provider, route)
    return { providerNames, clients: own ? [own] : [] }
  }

  #clientsOf(names: readonly string[]): IdpClient[] {
    return names.flatMap((name) =>
      this.#known.providerClients.filter(({ provider }) => provider.name === name),
    )
  }

  #issuers(route: RouteSettings, path: Path): readonly TrustedIssuer[] {
    const { issuers } = this.#known
    const names = route.identity_providers ?? []
    if (bearerFormat(route, this.#settings) !== 'jwt') {
      if (names.length > 0 && !this.#problems.hasErrorAt(path, 'bearer_token_format')) {
        const fix = 'Add bearer_token_format: jwt. For the providers of people, write login_providers.'
        this.#problems.error([...path, 'identity_providers'], 'has no effect on this route', fix)
      }
      return NO_ISSUERS
    }
    const formatPath = [...(route.bearer_token_format ? path : []), 'bearer_token_format']
    const isReported =
      this.#problems.hasErrorAt([], 'identity_providers') ||
      this.#problems.hasErrorAt(formatPath.slice(0, -1), 'bearer_token_format')
    if (issuers.size === 0 && !isReported) {
      this.#problems.error(
        formatPath,
        'is jwt, but no issuer is trusted',
        'Add one under identity_providers.',
      )
    }
    this.#requireKnown(names, [...issuers.keys()], path, 'identity_providers')
    return [...issuers.values()].filter(({ name }) => names.length === 0 || names.includes(name))
  }

  #stepUp({ max_auth_age: maxAgeMs, acr_values: acrValues }: RouteSettings, path: Path): StepUp | undefined {
    if (acrValues && (acrValues.length === 0 || acrValues.length > MAX_ACR_VALUES)) {
      const fix = `List from 1 to ${MAX_ACR_VALUES} values.`
      this.#problems.error([...path, 'acr_values'], `has ${acrValues.length} values`, fix)
    }
    return maxAgeMs === undefined && !acrValues ? undefined : { maxAgeMs, acrValues }
  }

  #requireKnown(names: string[] | undefined, known: string[], path: Path, key: string): void {
    for (const [index, name] of (names ?? []).entries()) {
      if (known.includes(name) || this.#problems.hasErrorAt([key], name)) continue
      const fix = known.length > 0 ? suggestion(name, known) : `Add it under the setting ${key}.`
      this.#problems.error([...path, key, index], `names no entry of the setting ${key}`, fix)
    }
  }
}
