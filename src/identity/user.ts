import { isRecord, toList } from '../common/text.ts'
import { type Claims, ProviderRefusal } from '../idp/provider.ts'

export const SERVICE_ACCOUNT_PREFIX = 'service-account:'

const MAX_CLAIMS_BYTES = 256 * 1024
const MAX_GROUPS = 5000
const MAX_ID_LENGTH = 512
const MAX_CLAIM_DEPTH = 16

/** A person, or a machine when `serviceAccount` is set. */
export interface User {
  id: string
  email: string
  emailUnverified: boolean
  name: string
  groups: readonly string[]
  groupsIncomplete: boolean
  /** Nested objects have dotted names, and every value is a list. */
  claims: ReadonlyMap<string, readonly unknown[]>
  serviceAccount?: string | undefined
}

const textOf = (value: unknown): string =>
  typeof value === 'string' || typeof value === 'number' ? String(value) : ''

export const userIdOf = (claims: Claims): string => textOf(claims.oid) || textOf(claims.sub)

export function userFromClaims(claims: Claims, allowUnverifiedEmail: boolean): User {
  const verified = claims.email_verified ?? true
  return {
    id: userIdOf(claims),
    email: textOf(toList(claims.email)[0]),
    emailUnverified: !allowUnverifiedEmail && !/^(true|1)$/i.test(String(verified)),
    name: textOf(claims.name),
    groups: toList(claims.groups).map(textOf).filter(Boolean),
    groupsIncomplete: groupsAreIncomplete(claims),
    claims: flatten(claims),
  }
}

/** Entra replaces a long list of groups with a pointer to it. */
export const groupsAreIncomplete = (claims: Claims): boolean =>
  claims.groups === undefined &&
  ((isRecord(claims._claim_names) && 'groups' in claims._claim_names) || String(claims.hasgroups) === 'true')

/** Level by level, so that a claim whose own name has a dot wins over a nested one. */
function flatten(claims: Claims): Map<string, readonly unknown[]> {
  const flat = new Map<string, readonly unknown[]>()
  const pending: [string, Claims][] = [['', claims]]
  for (const [prefix, object] of pending) {
    for (const [name, value] of Object.entries(object)) {
      if (isRecord(value)) pending.push([`${prefix}${name}.`, value])
      else if (value !== undefined && !flat.has(prefix + name)) flat.set(prefix + name, toList(value))
    }
  }
  return flat
}

const deeperThan = (limit: number, value: unknown): boolean =>
  typeof value === 'object' &&
  value !== null &&
  (limit === 0 || Object.values(value).some((member) => deeperThan(limit - 1, member)))

/** Refuses an identity past the limits whole. Cutting it down could drop the group that a deny rule names. */
export function requireUsableClaims(claims: Claims): void {
  const id = userIdOf(claims)
  if (!id || id.length > MAX_ID_LENGTH || id.startsWith(SERVICE_ACCOUNT_PREFIX)) {
    throw new ProviderRefusal('the user id is missing, too long or reserved')
  }
  if (deeperThan(MAX_CLAIM_DEPTH, claims)) {
    throw new ProviderRefusal(`the claims are nested deeper than the limit of ${MAX_CLAIM_DEPTH} levels`)
  }
  if (
    toList(claims.groups).length > MAX_GROUPS ||
    Buffer.byteLength(JSON.stringify(claims)) > MAX_CLAIMS_BYTES
  ) {
    throw new ProviderRefusal(`the claims are past the limit of ${MAX_GROUPS} groups or 256 KiB`)
  }
}
