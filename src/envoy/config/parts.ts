import { networkInterfaces } from 'node:os'
import { shortHash } from '../../common/hash.ts'
import type { Pem } from '../../config/config.ts'
import type { Address } from '../../config/schema/network-types.ts'

/** A piece of Envoy's config, in its JSON form. Members that are `undefined` are left out. */
export type Resource = Record<string, unknown>
export type NamedResource = Resource & { name: string }

export const typed = (type: string, fields: Resource = {}): Resource => ({
  '@type': `type.googleapis.com/envoy.${type}`,
  ...fields,
})

export const seconds = (ms: number): string => `${ms / 1000}s`

/** In a format string: the value of an expression in the Common Expression Language. */
export const cel = (expression: string): string => `%CEL(${expression})%`

/** To Envoy, a `%` in a header's value starts a format directive. */
export const headerOptions = (headers: Record<string, string>, append_action: string): Resource[] =>
  Object.entries(headers).map(([key, value]) => ({
    header: { key, value: value.replaceAll('%', '%%') },
    append_action,
    keep_empty_value: value === '' || undefined,
  }))

/** Equal content gets one name, so that routes share clusters and a reload leaves them be. */
export const contentName = (kind: string, content: unknown): string =>
  `${kind}-${shortHash(JSON.stringify(content), 12)}`

const hasIpv6 = (): boolean =>
  Object.values(networkInterfaces()).some((addresses) => addresses?.some(({ family }) => family === 'IPv6'))

export function listenAddress(address: Address): Resource {
  if ('path' in address) return { pipe: address }
  const host = address.host || (hasIpv6() ? '::' : '0.0.0.0')
  return {
    socket_address: { address: host, port_value: address.port, ipv4_compat: host === '::' || undefined },
  }
}

/** How an Envoy on the same machine reaches something that listens on `host`. */
export const dialHost = (host: string): string =>
  host === '' || host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host

export const dialAddress = (address: Address): Resource =>
  'path' in address
    ? { pipe: address }
    : { socket_address: { address: dialHost(address.host), port_value: address.port } }

/** Where the resources are going, which decides how they refer to things outside themselves. */
export interface Target {
  extAuthz: Address
  httpService: Address
  /** The folder of watched files, or nothing for one static config. */
  xdsFolder: string | undefined
}

export const watchedFile = (folder: string, name: string): Resource => ({
  path_config_source: { path: `${folder}/${name}.json` },
  resource_api_version: 'V3',
})

/** A printed config names key files, so as not to show the keys. A watched one inlines what Limen validated. */
export const pemSource = ({ text, file }: Pem, { xdsFolder }: Target): Resource =>
  file && !xdsFolder ? { filename: file } : { inline_string: text }

const withMatcher = (name: string, filter: NamedResource, predicate: Resource, action: NamedResource) => ({
  name,
  typed_config: typed('extensions.common.matching.v3.ExtensionWithMatcher', {
    extension_config: filter,
    xds_matcher: { matcher_list: { matchers: [{ predicate, on_match: { action } }] } },
  }),
})

/** An HTTP filter that exists only for the requests that fit `predicate`, and costs the others next to nothing. */
export function conditionalFilter(name: string, predicate: Resource, filter: NamedResource): NamedResource {
  const composite = {
    name: 'composite',
    typed_config: typed('extensions.filters.http.composite.v3.Composite'),
  }
  const execute = {
    name: filter.name,
    typed_config: typed('extensions.filters.http.composite.v3.ExecuteFilterAction', { typed_config: filter }),
  }
  return withMatcher(name, composite, { single_predicate: predicate }, execute)
}

/** An HTTP filter that sees only the responses that fit `predicate`. */
export function conditionalResponseFilter(
  name: string,
  predicate: Resource,
  filter: NamedResource,
): NamedResource {
  const skip = { name: 'skip', typed_config: typed('extensions.filters.common.matcher.action.v3.SkipFilter') }
  return withMatcher(name, filter, { not_matcher: { single_predicate: predicate } }, skip)
}
