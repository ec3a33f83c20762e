import type { IdpClient } from '../config/config.ts'
import { PATH_PARAM, PROVIDER_PARAM } from '../http/own-paths.ts'
import type { StepUp } from '../http/step-up.ts'
import type { Site } from '../routing/site.ts'
import { allClientsAt, clientsAt } from './hosts.ts'
import type { LoginServices } from './login.ts'

export interface ScriptWishes {
  /** Empty if the script names a provider that is not accepted. */
  clients: readonly IdpClient[]
  stepUp: StepUp | undefined
  /** The path has a route that asks for a login. Otherwise the rest is only the host's default. */
  isForRoute: boolean
}

export function scriptWishes(
  { query, site }: { query: URLSearchParams; site: Site },
  { config, table }: Pick<LoginServices, 'config' | 'table'>,
): ScriptWishes {
  const [path, name] = [query.get(PATH_PARAM), query.get(PROVIDER_PARAM)]
  const atPath = path ? (path.startsWith('/') ? site.route(path) : table.tunnel(path)) : undefined
  const route = atPath?.policy.asksForLogin && atPath.clients.length > 0 ? atPath : undefined
  const accepted = route?.clients ?? (name ? allClientsAt(config, site) : clientsAt(config, site))
  const clients = name ? accepted.filter(({ provider }) => provider.name === name).slice(0, 1) : accepted
  return { clients, stepUp: (route ?? site.loginRoute)?.stepUp, isForRoute: !!route }
}
