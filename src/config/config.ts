import type { RE2JS } from 're2js'
import type { Origin } from '../http/origin.ts'
import type { StepUp } from '../http/step-up.ts'
import type { Policy } from '../policy/compile.ts'
import type { TracingSettings } from '../telemetry/tracing.ts'
import type { Flags } from './flags.ts'
import type { Path } from './problems.ts'
import type { ClientKey } from './schema/client-key.ts'
import type { Values } from './schema/field.ts'
import type { IDP_SETTINGS, PRESET_NAMES } from './schema/providers.ts'
import type { ROUTE_SETTINGS } from './schema/route.ts'
import type { MTLS_SETTINGS, SETTINGS } from './schema/settings.ts'
import type { Template } from './template.ts'

export type Settings = Values<typeof SETTINGS>
export type RouteSettings = Values<typeof ROUTE_SETTINGS>
export type MtlsSettings = Values<typeof MTLS_SETTINGS>
export type IdpSettings = Omit<Values<typeof IDP_SETTINGS>, 'files'>
export type PresetName = (typeof PRESET_NAMES)[number]

/** PEM text, and the file that it came from if it did. */
export interface Pem {
  text: string
  file: string | undefined
}

export interface KeyPair {
  certificate: Pem
  key: Pem
}

/** A provider at which people sign in: the top-level one, or an entry of `login_providers`. */
export interface LoginProvider {
  name: string
  label: string
  /** An email at any other domain counts as unverified. */
  emailDomains: readonly string[] | undefined
  hasOwnRedirectUri: boolean
  settings: IdpSettings
  /** Where its `idp_*` keys stand in the config. */
  path: Path
}

/** An entry of `identity_providers`, whose tokens identify machines. */
export interface TrustedIssuer {
  name: string
  /** As written. For a cluster, the real one is known only inside a pod. */
  issuer: string
  audiences: readonly string[]
  algorithms: readonly string[]
  jwksUrl: string | undefined
  isKubernetes: boolean
}

/** One OAuth client at a login provider. */
export interface IdpClient {
  /** Stable across restarts. Sessions hold it, and count only on routes with the same client. */
  id: string
  provider: LoginProvider
  preset: PresetName
  url: string
  discoveryUrl: string | undefined
  clientId: string
  clientSecret: string | undefined
  assertionKey: ClientKey | undefined
  /** An absolute path. */
  assertionFile: string | undefined
  scopes: string[] | undefined
  requestParams: Record<string, string> | undefined
  usesUserinfo: boolean
  groupsClaim: string | undefined
  refreshIntervalMs: number | undefined
}

/** How Limen's pages look. */
export interface Branding {
  name: string
  /** A `data:` URL, since a check can't send an image as a file of its own. */
  logo: string | undefined
  /** As `#rrggbb`. */
  color: string | undefined
  helpUrl: string | undefined
}

export type PathMatch =
  /** `text` is as written. `spellings` and `regex` also match the other ways to percent-encode it. */
  | { kind: 'prefix' | 'path'; text: string; spellings: string[] }
  | { kind: 'regex'; text: string; regex: RE2JS }

export interface McpServer {
  maxRequestBytes: number
  /** Where its endpoint is, if the route matches more. */
  path: string | undefined
}

/** Keys in snake case are the file's own, parsed. Durations are in milliseconds. */
export interface Route extends Omit<RouteSettings, 'from' | 'policy'> {
  /** What Envoy sends in `context_extensions`. */
  readonly id: string
  /** The route's name, or else its URL. */
  readonly label: string
  readonly from: Origin
  /** For a TCP tunnel: the `host:port` that its CONNECT names. `from` is then the host that clients dial. */
  readonly tunnel: string | undefined
  readonly mcpServer: McpServer | undefined
  readonly match: PathMatch
  readonly policy: Policy
  /** The OAuth clients whose sessions count here, one for each login provider that it accepts. */
  readonly clients: readonly IdpClient[]
  /** The issuers whose tokens count here. */
  readonly issuers: readonly TrustedIssuer[]
  readonly stepUp: StepUp | undefined
  readonly requestHeaders: ReadonlyMap<string, Template>
  readonly clientCertificate: KeyPair | undefined
  /** False for a kind of route that Limen lacks. It keeps its place, so that no other route takes over. */
  readonly served: boolean
}

/** Keys in snake case are the file's own, parsed. Durations are in milliseconds. */
export interface Config
  extends Omit<
    Settings,
    | 'routes'
    | 'policy'
    | 'downstream_mtls'
    | 'runtime_flags'
    | 'branding'
    | 'login_providers'
    | 'identity_providers'
  > {
  readonly branding: Branding
  readonly tracing: TracingSettings | undefined
  readonly access_log_fields: string[]
  readonly data_dir: string
  readonly routes: readonly Route[]
  readonly idpClients: ReadonlyMap<string, IdpClient>
  readonly defaultIdp: IdpClient | undefined
  readonly loginProviders: ReadonlyMap<string, LoginProvider>
  readonly issuers: ReadonlyMap<string, TrustedIssuer>
  /** Each login provider's own client, for a login that is about no route. */
  readonly providerClients: readonly IdpClient[]
  /** The authenticate host, unless it also serves routes of its own. */
  readonly dedicatedAuthenticateHost: Origin | undefined
  readonly listenerCertificates: readonly KeyPair[]
  readonly extAuthzCertificate: KeyPair | undefined
  readonly extAuthzClientCertificate: KeyPair | undefined
  readonly mtls: (MtlsSettings & { ca: string }) | undefined
  readonly flags: Flags
}
