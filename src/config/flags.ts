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
  const seen = new Set<keyof Flags>()
  for (const [written, value] of Object.entries(settings.runtime_flags ?? {})) {
    const name = written.toLowerCase()
    if (Object.hasOwn(flags, name)) {
      const flag = name as keyof Flags
      const isRepeat = seen.has(flag)
      if (isRepeat) {
        problems.warn(
          ['runtime_flags', written],
          'is set twice, and off wins',
          'Keep one of the two spellings.',
        )
      }
      flags[flag] = value && (!isRepeat || flags[flag])
      seen.add(flag)
    } else {
      const fix = suggestion(name, Object.keys(flags))
      problems.warn(['runtime_flags', written], 'is ignored: Limen has no such flag', fix)
    }
  }
  return flags
}
