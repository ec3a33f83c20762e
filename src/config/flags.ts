import { suggestion } from '../common/spelling.ts'
import type { Settings } from './config.ts'
import type { Problems } from './problems.ts'

const DEFAULT_FLAGS = {
  match_any_incoming_port: true,
  routes_portal: true,
  pomerium_jwt_endpoint: false,
  mcp: true,
  mcp_dynamic_client_registration: true,
}

export type Flags = typeof DEFAULT_FLAGS

export function readFlags(settings: Settings, problems: Problems): Flags {
  const flags = { ...DEFAULT_FLAGS }
  for (const [written, value] of Object.entries(settings.runtime_flags ?? {})) {
    const name = written.toLowerCase()
    if (Object.hasOwn(flags, name)) {
      flags[name as keyof typeof flags] = value
    } else {
      const fix = suggestion(name, Object.keys(flags))
      problems.warn(['runtime_flags', written], 'is ignored: Limen has no such flag', fix)
    }
  }
  return flags
}
