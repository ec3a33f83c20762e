import { EVERY_OTHER_CLAIM } from '../common/claims.ts'
import { isRecord, toList } from '../common/objects.ts'
import type { IdpClient } from '../config/config.ts'
import { unresolvedClaims } from '../idp/lookups.ts'
import { presetFor } from '../idp/presets/index.ts'
import type { Claims } from '../idp/provider.ts'

/** The claims that hold the groups of this client's users. */
export function groupsClaimsOf(client: IdpClient | undefined): string[] {
  if (client?.groupsClaim) return [client.groupsClaim]
  const own = client && presetFor(client).groupsClaim
  return own ? ['groups', own] : ['groups']
}

/** `groups` is absent if the user has none of those claims. */
export function groupsOf(claims: Claims, client: IdpClient | undefined) {
  const names = groupsClaimsOf(client)
  const values = names
    .map((name) => valueAt(claims, name))
    .filter((value) => value !== undefined && value !== null)
  // Zitadel's roles are the keys of an object, and it has a list of those for several projects.
  const members = values
    .flatMap(toList)
    .flatMap((member) => (isRecord(member) ? Object.keys(member) : [member]))
  // In `[{id: 1, name: "ops"}]`, the keys name no group, and nothing says which value does.
  const describesGroup = (member: unknown) => isRecord(member) && !Object.values(member).every(isRecord)
  const areUnreadable = values.some((value) => Array.isArray(value) && value.some(describesGroup))
  const unresolved = unresolvedClaims(claims)
  const isUnresolved = (name: string) =>
    unresolved.some((whole) => name === whole || name.startsWith(`${whole}.`))
  const areLeftOut = values.length === 0 && unresolved.includes(EVERY_OTHER_CLAIM)
  return {
    groups: values.length > 0 && !areUnreadable ? [...new Set(members)] : undefined,
    areUnknown: areUnreadable || areLeftOut || names.some(isUnresolved),
  }
}

/** A name may itself hold dots, as a URL or a client's id does, so each way to split it is tried. */
function valueAt(object: Claims, name: string): unknown {
  if (Object.hasOwn(object, name)) return object[name]
  for (const [key, inner] of Object.entries(object)) {
    const value =
      isRecord(inner) && name.startsWith(`${key}.`) ? valueAt(inner, name.slice(key.length + 1)) : undefined
    if (value !== undefined) return value
  }
  return undefined
}
