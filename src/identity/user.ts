import { asBoolean, BOOLEAN_CLAIMS, DEFAULT_PROVIDER } from '../common/claims.ts'
import { isRecord, toList } from '../common/objects.ts'
import { asciiLowerCase } from '../common/text.ts'
import type { IdpClient } from '../config/config.ts'
import { emailOf, isEmailUnverified } from '../idp/email.ts'
import { MAX_GROUPS, unresolvedClaims } from '../idp/lookups.ts'
import { isMachine, presetFor } from '../idp/presets/index.ts'
import { type Claims, ProviderRefusal } from '../idp/provider.ts'
import { groupsOf } from './groups.ts'

export const SERVICE_ACCOUNT_PREFIX = 'service-account:'

const MAX_CLAIMS_BYTES = 256 * 1024
const MAX_ID_LENGTH = 512
const MAX_CLAIM_DEPTH = 16

/** A person, or a machine when `serviceAccount` or `isMachine` is set. */
export interface User {
  id: string
  /** The name of its login provider or trusted issuer. A service account has neither. */
  provider?: string
  email: string
  /** The email is outside the provider's `email_domains`, or marked unverified and not excused by a setting. */
  emailUnverified: boolean
  /** The verdict without that excuse, which upstreams are told whatever the policy makes of it. */
  emailMarkedUnverified: boolean
  /** The account does not belong to its email's domain, as a personal Google account with a work address. */
  domainUnverified?: boolean
  name: string
  groups: readonly string[]
  /** The claims that the provider left out of the token, to be fetched elsewhere (OIDC's distributed claims). */
  unresolvedClaims: readonly string[]
  /** Nested objects have dotted names, and every value is a list. */
  claims: ReadonlyMap<string, readonly unknown[]>
  serviceAccount?: string | undefined
  /** A client of the provider's, with a token that it got for itself. */
  isMachine?: boolean
  /** A machine with a trusted issuer's token. */
  isWorkload?: boolean
}

const textOf = (value: unknown): string =>
  typeof value === 'string' || typeof value === 'number' ? String(value) : ''

/** A user's claims, and the name of the login provider that gave them unless that is `default`. A session is one. */
export interface Account {
  claims: Claims
  provider?: string | undefined
}

export function userIdOf({ claims, provider = DEFAULT_PROVIDER }: Account): string {
  const id = textOf(claims.oid) || textOf(claims.sub)
  return provider === DEFAULT_PROVIDER ? id : `${provider}/${id}`
}

/** How an operator names a user: by id, or by email in any ASCII letter case. */
export const isNamed = (wanted: string, id: string, email: string): boolean =>
  wanted === id || (email !== '' && asciiLowerCase(wanted) === asciiLowerCase(email))

/** What decides how a provider's claims are read. */
export interface ClaimRules {
  client: IdpClient | undefined
  provider: string
  emailDomains: readonly string[] | undefined
  allowsUnverifiedEmail: boolean
}

/** Claims are stored as they came and read here, so a new setting or preset applies to existing sessions at once. */
export function userFromClaims(claims: Claims, rules: ClaimRules): User {
  const { client, provider, emailDomains, allowsUnverifiedEmail } = rules
  const preset = client && presetFor(client)
  const email = emailOf(claims)
  const isUnverified = isEmailUnverified(claims) || (email !== '' && !!preset?.isEmailUnverified?.(claims))
  const domain = asciiLowerCase(email.slice(email.lastIndexOf('@') + 1))
  // A rule on the claim reads every member of a list, and an app may split a text at its commas.
  const isOwn = (address: unknown) =>
    emailDomains?.includes(asciiLowerCase(String(address).replace(/^[^@]*@/, '')))
  const isForeign = !!emailDomains && !toList(claims.email ?? []).every((each) => each === '' || isOwn(each))
  const { groups, areUnknown } = groupsOf(claims, client)

  const flat = flatten(claims)
  // Rules on `claim/groups`, and claim headers, must see the same groups as `groups` does.
  if (groups) flat.set('groups', groups)
  else flat.delete('groups')
  for (const name of BOOLEAN_CLAIMS.filter((each) => flat.has(each))) {
    flat.set(name, toList(claims[name]).map(asBoolean))
  }
  if (isForeign) flat.set('email_verified', [false])
  return {
    id: userIdOf({ claims, provider }),
    provider,
    email,
    emailUnverified: isForeign || (!allowsUnverifiedEmail && isUnverified),
    emailMarkedUnverified: isForeign || isUnverified,
    domainUnverified: email !== '' && preset?.belongsToDomain?.(claims, domain) === false,
    name: textOf(claims.name),
    groups: (groups ?? []).map(textOf).filter(Boolean),
    unresolvedClaims: [
      ...unresolvedClaims(claims).filter((name) => name !== 'groups'),
      ...(areUnknown ? ['groups'] : []),
    ],
    claims: flat,
  }
}

/** For the bearer of a provider's token. */
export const bearerFromClaims = (claims: Claims, rules: ClaimRules): User => ({
  ...userFromClaims(claims, rules),
  isMachine: isMachine(claims, rules.client && presetFor(rules.client)),
})

/** For the bearer of a trusted issuer's token. It is in no group, whatever its claims say. */
export const workloadUser = (issuerName: string, claims: Claims): User => ({
  id: `${issuerName}/${claims.sub}`,
  provider: issuerName,
  email: emailOf(claims),
  emailUnverified: isEmailUnverified(claims),
  emailMarkedUnverified: isEmailUnverified(claims),
  name: textOf(claims.name),
  groups: [],
  unresolvedClaims: unresolvedClaims(claims),
  claims: flatten(claims),
  isMachine: true,
  isWorkload: true,
})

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

const CREDENTIAL_CLAIMS =
  /^(sid|nonce|session_state|aio|rh|uti|\w+_hash|_claim_sources.*)$|token|secret|password|jwt/i

/** It takes the text apart first, as one pattern would need quadratic time for a claim that a user may have chosen. */
const holdsJwt = (text: string): boolean =>
  text.split(/[^\w.-]/).some((run) => {
    const parts = run.split('.')
    return parts.slice(0, -2).some((part, index) => /eyJ./.test(part) && parts[index + 1] !== '')
  })

/** Such a claim is not shown, since the app on the same host can read whatever its visitor is shown. */
export const mayBeCredential = (name: string, values: readonly unknown[]): boolean =>
  CREDENTIAL_CLAIMS.test(name) || holdsJwt(JSON.stringify(values))

const deeperThan = (limit: number, value: unknown): boolean =>
  typeof value === 'object' &&
  value !== null &&
  (limit === 0 || Object.values(value).some((member) => deeperThan(limit - 1, member)))

/** Refuses claims that exceed the limits. Truncating them could drop the group that a deny rule names. */
export function requireUsableClaims(claims: Claims): void {
  const id = userIdOf({ claims })
  const isUsableId = id !== '' && id.length <= MAX_ID_LENGTH && !id.startsWith(SERVICE_ACCOUNT_PREFIX)
  if (!isUsableId) {
    throw new ProviderRefusal('the user id is missing, too long or reserved')
  }
  if (deeperThan(MAX_CLAIM_DEPTH, claims)) {
    throw new ProviderRefusal(`the claims are nested deeper than the limit of ${MAX_CLAIM_DEPTH} levels`)
  }
  const hasTooManyGroups = toList(claims.groups).length > MAX_GROUPS
  if (hasTooManyGroups || Buffer.byteLength(JSON.stringify(claims)) > MAX_CLAIMS_BYTES) {
    throw new ProviderRefusal(`the claims are past the limit of ${MAX_GROUPS} groups or 256 KiB`)
  }
}
