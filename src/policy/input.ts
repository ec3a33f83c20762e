import type { X509Certificate } from 'node:crypto'

/** Who is asking: a person, or a machine when `serviceAccount` or `isMachine` is set. */
export interface PolicyUser {
  id: string
  /** The name of its login provider or trusted issuer. A service account has neither. */
  provider?: string | undefined
  email: string
  emailUnverified: boolean
  /** The account does not belong to its email's domain. */
  domainUnverified?: boolean
  groups: readonly string[]
  /** The claims that the provider left out of the token, to be fetched elsewhere (OIDC's distributed claims). */
  unresolvedClaims: readonly string[]
  /** Flattened: nested objects have dotted names, and every value is a list. */
  claims: ReadonlyMap<string, readonly unknown[]>
  serviceAccount?: string | undefined
  /** It has a token that the provider issued to a client, and so an id and claims, but no person behind it. */
  isMachine?: boolean
  /** A machine with a trusted issuer's token. */
  isWorkload?: boolean
}

/** A device that the session has proved to hold. */
export interface ProvenDevice {
  id: string
  type: string
  approved: boolean
}

export interface ClientCertificate {
  certificate: X509Certificate
  trusted: boolean
}

/** What the body of a request to an MCP server says. */
export interface McpMessage {
  method?: string | undefined
  /** The tool that a `tools/call` names. */
  tool?: string | undefined
  /** Why there is no telling what the server would take the body for. */
  fault?: string | undefined
}

/** A fact that is claimed but not vouched for. */
export type Doubt = 'email-unverified' | 'domain-unverified' | 'certificate-untrusted'

/** The headers that a criterion may read. An open stream keeps these, to be decided again. */
export const POLICY_HEADERS = ['origin', 'access-control-request-method'] as const

export interface PolicyInput {
  user: PolicyUser | undefined
  devices: readonly ProvenDevice[]
  method: string
  /** Percent-decoded, without the query. */
  path: string
  headers: { get(name: (typeof POLICY_HEADERS)[number]): string | undefined }
  ip: string
  /** The SPIFFE id of the workload at the other end of the connection, or nothing. */
  peerId: string
  clientCertificate: ClientCertificate | undefined
  mcp?: McpMessage | undefined
  nowMs: number
  /** Set by `decide`, to try the request as if these facts were absent. */
  without?: readonly Doubt[] | undefined
  /** Set by `decide`, to try an anonymous request as if some person had signed in at this provider. The issuers are the route's. */
  afterLogin?: { provider: string; issuers: readonly { name: string }[] }
}

/** A trusted issuer's machines have ids that start with its name and a slash. */
export const isWorkloadId = (id: string, issuers: readonly { name: string }[]): boolean =>
  issuers.some(({ name }) => id.startsWith(`${name}/`))
