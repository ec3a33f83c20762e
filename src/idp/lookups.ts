// Claims that take a call of their own, such as the groups at some providers. If the call fails, the claim is marked as
// *unresolved*, which a policy counts against the request, and the login or refresh goes on.

import { EVERY_OTHER_CLAIM } from '../common/claims.ts'
import { withTimeout } from '../common/clock.ts'
import { describeError, UnavailableError } from '../common/errors.ts'
import { isRecord } from '../common/objects.ts'
import { type Claims, type Grant, ProviderRefusal } from './provider.ts'
import { descriptionOf, MAX_LOOKUP_MS, type ProviderFetch, readJson, tooSlow, withBearer } from './replies.ts'

export const MAX_GROUPS = 5000

export type Found = Pick<Grant, 'claims' | 'failedLookups'>

/** Distributed claims (OpenID Connect Core 5.6.2). Entra sends a long list of groups so, or sets `hasgroups`. */
export function unresolvedClaims(claims: Claims): string[] {
  const pointers = isRecord(claims._claim_names) ? Object.keys(claims._claim_names) : []
  if (String(claims.hasgroups) === 'true') pointers.push('groups')
  return pointers.filter((name) => claims[name] === undefined || claims[name] === null)
}

/** Marks those of these claims that are missing, as a provider marks a distributed claim. */
export function markUnresolved(claims: Claims, names: string[]): Claims {
  const missing = names.filter((name) => claims[name] === undefined).map((name) => [name, 'lookup'])
  const known = isRecord(claims._claim_names) ? claims._claim_names : {}
  return missing.length > 0
    ? { ...claims, _claim_names: { ...Object.fromEntries(missing), ...known } }
    : claims
}

/** For a person's claims that userinfo would have added to. What they lack is then unknown, and not absent. */
export const withoutUserinfo = (claims: Claims): Claims => markUnresolved(claims, [EVERY_OTHER_CLAIM])

/** Adds the claims that `lookUp` gives, or else marks `claim` as unresolved. */
export async function withLookup(
  found: Found,
  claim: string,
  fix: string,
  lookUp: () => Promise<Claims>,
): Promise<Found> {
  try {
    const more = await withTimeout(MAX_LOOKUP_MS, lookUp(), tooSlow)
    if (Array.isArray(more.groups) && more.groups.length > MAX_GROUPS) {
      throw new ProviderRefusal(`there are more than the limit of ${MAX_GROUPS}`)
    }
    return { ...found, claims: { ...found.claims, ...more } }
  } catch (error) {
    const failure = {
      claim,
      error: describeError(error),
      fix: error instanceof UnavailableError ? undefined : fix,
    }
    return {
      claims: markUnresolved(found.claims, [claim]),
      failedLookups: [...(found.failedLookups ?? []), failure],
    }
  }
}

/** GETs a JSON object with the user's own token. */
export async function readApi(fetch: ProviderFetch, url: string, accessToken: string): Promise<Claims> {
  const { origin, pathname } = new URL(url)
  const response = await fetch(url, withBearer(accessToken))
  if (response.status < 400) return (await readJson(response, origin + pathname)) as Claims
  const description = await descriptionOf(response, [accessToken])
  throw new ProviderRefusal(`${origin}${pathname} answered ${response.status}`, { description })
}
