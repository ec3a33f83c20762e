// The values in force where several keys, or a key and its default, decide one thing.

import { join } from 'node:path'
import type { Config, Route, Settings } from './config.ts'
import type { Address } from './schema/network-types.ts'

/** The text that replaces the matched part of the path on the way to the upstream. */
export function prefixRewrite(route: Route): string | undefined {
  if (route.prefix_rewrite || route.regex_rewrite_pattern) return route.prefix_rewrite
  return route.to?.[0]?.path
}

export const bearerFormat = (
  route: Pick<Route, 'bearer_token_format'>,
  settings: Pick<Settings, 'bearer_token_format'>,
) => route.bearer_token_format ?? settings.bearer_token_format

export const passesIdentity = (route: Route, settings: Pick<Settings, 'pass_identity_headers'>): boolean =>
  !!(route.pass_identity_headers ?? settings.pass_identity_headers)

/** The name that an upstream's certificate must have, if that is not its host's. */
export const writtenServerName = (route: Route): string | undefined =>
  route.tls_upstream_server_name ?? route.tls_server_name

/** Whether the store is a server, which several replicas can use. */
export const hasSharedStore = ({
  databroker_storage_type: type,
}: Pick<Settings, 'databroker_storage_type'>): boolean => type === 'postgres' || type === 'redis'

export const balancesByHash = ({ load_balancing_policy: policy }: Route): boolean =>
  policy === 'ring_hash' || policy === 'maglev'

/** Where gRPC checks are answered, if that is written and they are on. */
export const writtenCheckAddress = ({ ext_authz_address: address }: Config): Address | undefined =>
  address === 'none' ? undefined : address

export const DEFAULT_CHECK_ADDRESS = { host: '127.0.0.1', port: 9191 }

/** Where a proxy that Limen does not run reaches it. */
export const sidecarAddresses = (config: Config) => ({
  extAuthz: config.ext_authz_address === undefined ? DEFAULT_CHECK_ADDRESS : writtenCheckAddress(config),
  httpService: config.http_service_address ?? { host: '127.0.0.1', port: 9192 },
})

/** What a check needs of a request's body: all of it, up to `bytes`, or else only its start. */
export interface BodyNeed {
  bytes: number
  isWhole: boolean
}

/** Envoy refuses a body that overfills its buffer while it waits for a part, and that buffer may have only 32 KiB. */
const BODY_START: BodyNeed = { bytes: 30 * 1024, isWhole: false }

/** A rule on tools needs the whole body. Without one, the start serves the log and the id in a denial. */
export function bodyNeedOf({ mcpServer, policy }: Route): BodyNeed | undefined {
  return mcpServer && (policy.readsMcpTool ? { bytes: mcpServer.maxRequestBytes, isWhole: true } : BODY_START)
}

/** For one filter that serves all these routes, and Limen's own endpoints too. */
export function sharedBodyNeed(config: Config, routes = config.routes): BodyNeed | undefined {
  const needs = routes.flatMap((route) => bodyNeedOf(route) ?? [])
  if (needs.length === 0 && !config.programmatic_device_login) return undefined
  const bytes = Math.max(BODY_START.bytes, ...needs.map((need) => need.bytes))
  return { bytes, isWhole: needs.some(({ isWhole }) => isWhole) }
}

/** The listener's certificate, with its key, while none is configured. */
export const selfSignedFile = ({ data_dir }: Config): string => join(data_dir, 'self-signed.pem')
