import type { X509Certificate } from 'node:crypto'

/** Who is asking: a person, or a machine when `serviceAccount` is set. */
export interface Subject {
  id: string
  email: string
  emailUnverified: boolean
  groups: readonly string[]
  /** The provider said that the user has more groups than it listed. */
  groupsIncomplete: boolean
  /** Flattened: nested objects have dotted names, and every value is a list. */
  claims: ReadonlyMap<string, readonly unknown[]>
  serviceAccount?: string | undefined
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

export interface PolicyInput {
  subject: Subject | undefined
  devices: readonly ProvenDevice[]
  method: string
  /** Percent-decoded, without the query. */
  path: string
  headers: Pick<ReadonlyMap<string, string>, 'get'>
  ip: string
  principal: string
  clientCertificate: ClientCertificate | undefined
  nowMs: number
}
