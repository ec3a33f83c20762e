import { MIB } from '../common/memory.ts'
import { isRecord } from '../common/objects.ts'
import { MAX_CHECKED_BODY_BYTES } from '../http/envoy-contract.ts'
import type { McpServer, RouteSettings } from './config.ts'
import type { Flags } from './flags.ts'
import type { Path, Problems } from './problems.ts'
import type { PlacedRoute } from './routes.ts'

/** The official SDK's servers take as much. */
const DEFAULT_MAX_REQUEST_BYTES = 4 * MIB
const NOT_SERVED = 'so this route is not served, and answers 404'

/** Gives nothing unless the route's `mcp` asks only for what Limen has. */
export function readMcpServer(
  { mcp }: RouteSettings,
  written: unknown,
  { flags, path, problems }: { flags: Flags; path: Path; problems: Problems },
): McpServer | undefined {
  const unserved = (keys: string[], cause: string, fix: string) =>
    void problems.warn([...path, 'mcp', ...keys], `${cause}, ${NOT_SERVED}`, fix)
  // YAML reads a bare `server:` as null.
  const server = mcp?.server ?? (isRecord(written) && written.server === null ? {} : undefined)
  if (problems.hasErrorAt(path, 'mcp')) return undefined
  if (mcp?.client) {
    return unserved(['client'], 'is not supported', 'Remove "mcp" to serve it as an ordinary app.')
  }
  if (!server) return unserved([], 'has no "server"', 'Write mcp: {server: {}}.')
  if (server.upstream_oauth2) {
    const fix = 'Remove it, and give the server a credential with set_request_headers.'
    return unserved(['server', 'upstream_oauth2'], 'is not supported', fix)
  }
  if (!flags.mcp) return unserved([], 'is turned off by runtime_flags.mcp', 'Remove that flag.')

  const at = (key: string) => [...path, 'mcp', 'server', key]
  if (server.authorization_server_url) {
    problems.warn(
      at('authorization_server_url'),
      'is ignored: Limen gets no tokens from upstreams',
      'Remove it.',
    )
  }
  const wanted = server.max_request_bytes || DEFAULT_MAX_REQUEST_BYTES
  if (wanted > MAX_CHECKED_BODY_BYTES) {
    problems.warn(at('max_request_bytes'), 'is cut to the limit', `Write at most ${MAX_CHECKED_BODY_BYTES}.`)
  }
  return { maxRequestBytes: Math.min(wanted, MAX_CHECKED_BODY_BYTES), path: server.path }
}

export function checkMcp(routes: PlacedRoute[], problems: Problems): void {
  for (const { route, path } of routes.filter(({ route }) => route.served)) {
    if (route.policy.readsMcpTool && !route.mcpServer) {
      problems.error(
        [...path, 'policy'],
        'has mcp_tool, which only an MCP route can know',
        'Add mcp: {server: {}}.',
      )
    }
    if (route.mcpServer && route.tunnel) {
      problems.error([...path, 'mcp'], 'cannot be on a tunnel', 'Start "from" with https://.')
    }
  }
}
