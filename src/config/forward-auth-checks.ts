// A check over HTTP knows less than one over gRPC, and can do less. The config does not say which proxy will ask, so
// what none of them can do safely is an error. What only some can do is a warning, and the others then refuse.

import type { Purpose } from './checks.ts'
import type { Config } from './config.ts'
import { type Problems, writtenKey } from './problems.ts'
import type { PlacedRoute } from './routes.ts'

const NEEDS_GRPC = "Serve it from a Limen without forward_auth_address, over Envoy's gRPC ext_authz."
const UNSEEN = 'which a check at forward_auth_address cannot see'

export function checkForwardAuth(
  routes: PlacedRoute[],
  config: Config,
  purpose: Purpose,
  problems: Problems,
) {
  const lacksGrpc = config.ext_authz_address === 'none'
  if (lacksGrpc && purpose === 'standalone') {
    problems.error(
      ['ext_authz_address'],
      "is none, but Limen's own Envoy needs it",
      'Pass --no-envoy, or remove it.',
    )
  } else if (lacksGrpc && !config.forward_auth_address && !problems.hasErrorAt([], 'forward_auth_address')) {
    problems.error(['ext_authz_address'], 'is none, so no proxy could ask Limen', 'Set forward_auth_address.')
  }
  if (!config.forward_auth_address) return

  if (config.mtls) problems.error(['downstream_mtls'], `is about client certificates, ${UNSEEN}`, NEEDS_GRPC)
  for (const { route, path } of routes.filter(({ route }) => route.served)) {
    const { connectionCriteria, readsMcpTool } = route.policy
    const unseen = [...(config.mtls ? [] : connectionCriteria), ...(readsMcpTool ? ['mcp_tool'] : [])]
    if (unseen.length > 0) {
      problems.error([...path, 'policy'], `has ${unseen.join(' and ')}, ${UNSEEN}`, NEEDS_GRPC)
    }
    if (route.kubernetes_service_account_token) {
      const cause =
        "would give every user the account's own rights behind a proxy that drops Impersonate-User"
      problems.error([...path, writtenKey(route, 'kubernetes_service_account_token')], cause, NEEDS_GRPC)
    }
    if (route.tunnel && lacksGrpc) {
      problems.error([...path, 'from'], 'is a tunnel, which needs gRPC', NEEDS_GRPC)
    }
    if (route.remove_request_headers?.length) {
      problems.warn(
        [...path, 'remove_request_headers'],
        'works only behind Envoy; behind nginx, Caddy or Traefik, a request with such a header gets 400',
        "There, remove the header in the proxy's own config instead.",
      )
    }
    if (route.allow_websockets && lacksGrpc && route.policy.asksForLogin) {
      problems.warn(
        [...path, 'allow_websockets'],
        'is up to the proxy, and without gRPC a WebSocket outlives a sign-out',
        'Remove it here, and limit how long the proxy keeps a connection.',
      )
    }
  }
}
