import { DAY_MS } from '../../common/clock.ts'
import type { IdpClient } from '../../config/config.ts'
import { readApi, unresolvedClaims } from '../lookups.ts'
import type { Claims } from '../provider.ts'
import { readPages } from '../replies.ts'
import { type GroupLookup, OFFLINE_SCOPES, type Preset } from './preset.ts'

/** Entra's multi-tenant issuer holds this placeholder. Each token's `iss` has its tenant's id in that place. */
const TENANT_PLACEHOLDER = '{tenantid}'

export const isMultiTenant = (issuer: string): boolean => issuer.includes(TENANT_PLACEHOLDER)

/** The issuers that a token may name. Any other provider's has no tenant in it, and so stays the only one. */
export function issuersFor(
  claims: Claims,
  discovered: string,
  otherIssuer?: (claims: Claims) => string,
): string[] {
  const issuer = discovered.replace(TENANT_PLACEHOLDER, () => `${claims.tid}`)
  // The keys are shared by all tenants, so the other issuer counts only for the tenant that the usual one names.
  const isOwnTenant = issuer.split('/').includes(`${claims.tid}`)
  return isOwnTenant && otherIssuer ? [issuer, otherIssuer(claims)] : [issuer]
}

/** Past 200 groups, Entra sends a pointer in their place. That names a retired API, so Graph is asked instead. */
const OVERAGE: GroupLookup = {
  isNeeded: (claims) => unresolvedClaims(claims).includes('groups'),
  fix: 'Grant the app User.Read and add that to idp_scopes, or have Entra send only the groups assigned to the app.',
  async fetchGroups(_, accessToken, { fetch, metadata }) {
    // Userinfo is part of Graph, so this finds the right host in each national cloud too.
    const first = new URL('/v1.0/me/transitiveMemberOf?$select=id&$top=999', metadata.userinfo_endpoint)
    const memberships = await readPages(first.href, async (url) => {
      const page = await readApi(fetch, url, accessToken)
      return { items: page.value, nextUrl: page['@odata.nextLink'] }
    })
    // The list also has directory roles and administrative units.
    const groups = memberships.filter(
      ({ '@odata.type': type = '#microsoft.graph.group' }) => type === '#microsoft.graph.group',
    )
    return groups.map(({ id }) => String(id))
  },
}

export const entra = ({ clientId }: IdpClient): Preset => ({
  scopes: OFFLINE_SCOPES,
  defaultParams: { prompt: 'select_account' },
  chooserPrompt: 'select_account',
  // Entra answers a tenant's name, or "common", with an issuer that holds an id or a placeholder.
  choosesOwnIssuer: true,
  assertsToEndpoint: true,

  groupLookup: OVERAGE,
  noGroupsFix: "Add a groups claim in the app's Token configuration, or set idp_groups_claim: roles.",
  // "Email domain owner verified", an optional claim.
  isEmailUnverified: ({ xms_edov: verdict }) => verdict !== undefined && !/^(true|1)$/i.test(String(verdict)),

  refreshTokenLifeMs: 90 * DAY_MS,
  // A client that seems to loop, a throttled tenant, and faults of the service.
  temporaryErrors: /\bAADSTS(50196|90055|50033|50087|70012|90006|90012|90024|90033|90090|90091)\b/,
  isAccessToken: ({ azp, appid }) => (azp ?? appid) !== undefined,
  isMachine: ({ idtyp, azp, appid, scp }) =>
    idtyp === 'app' || ((azp ?? appid) !== undefined && scp === undefined),
  // An API gets tokens of version 1 unless its manifest asks for version 2.
  otherIssuer: ({ tid }) => `https://sts.windows.net/${tid}/`,
  ownAudiences: [`api://${clientId}`],
  userinfoIsOtherAudience: true,

  logoutOmitsIssuer: true,
})
