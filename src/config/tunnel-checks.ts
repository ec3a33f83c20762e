import { trimSlash } from '../common/text.ts'
import type { Route } from './config.ts'
import type { Problems } from './problems.ts'
import type { PlacedRoute } from './routes.ts'

const KEYS_OF_PATHS = ['prefix', 'path', 'regex', 'prefix_rewrite', 'regex_rewrite_pattern'] as const

export function checkTunnels(routes: PlacedRoute[], problems: Problems): void {
  const byTarget = new Map<string, Route>()
  for (const { route, path } of routes) {
    if (!route.tunnel) continue
    const first = byTarget.get(route.tunnel)
    if (first) {
      const fix = 'A CONNECT names only its target, so give each tunnel a host or port of its own.'
      problems.warn(path, `is never reached, since ${first.label} above it has the same target`, fix)
    }
    byTarget.set(route.tunnel, first ?? route)
    for (const key of KEYS_OF_PATHS.filter((each) => route[each] !== undefined)) {
      problems.warn([...path, key], 'is ignored, since a tunnel has no path', 'Remove it.')
    }
    for (const key of (['redirect', 'response'] as const).filter((each) => route[each])) {
      problems.error([...path, key], 'cannot answer a tunnel', 'Write to: tcp://host:port instead.')
    }
    const urls = route.to?.map(({ url }) => url) ?? []
    const endsHere = urls.every(isTcpAddress)
    const goesOn = urls.every(({ protocol }) => /^https?:$/.test(protocol))
    if (!endsHere && !goesOn) {
      const fix = 'Write tcp://host:port. With http:// or https://, the CONNECT goes on to that proxy.'
      problems.error([...path, 'to'], "is not a tunnel's upstream", fix)
    }
  }
}

const isTcpAddress = ({ href, host, port }: URL): boolean =>
  Number(port) > 0 && trimSlash(href) === `tcp://${host}`
