import { SetupError } from '../common/errors.ts'
import { suggestion } from '../common/spelling.ts'
import type { Config, Route } from '../config/config.ts'

/** The routes with these names, or all of them if no name is given. */
export function selectRoutes({ routes }: Config, names: readonly string[]): readonly Route[] {
  if (names.length === 0) return routes
  const known = [...new Set(routes.flatMap(({ name }) => name ?? []))]
  const missing = names.find((name) => !known.includes(name))
  if (missing !== undefined) {
    const fix = known.length > 0 ? suggestion(missing, known) : `Add "name: ${missing}" to the route.`
    throw new SetupError(`No route is named "${missing}".`, fix)
  }
  return routes.filter(({ name }) => name !== undefined && names.includes(name))
}
