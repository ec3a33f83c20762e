import { DAY_MS } from '../../common/clock.ts'
import { isRecord } from '../../common/objects.ts'
import { asciiLowerCase } from '../../common/text.ts'
import type { IdpClient } from '../../config/config.ts'
import { DEFAULT_PROVIDER_URLS } from '../../config/idp.ts'
import { emailOf } from '../email.ts'
import { readApi } from '../lookups.ts'
import { ProviderRefusal } from '../provider.ts'
import { readPages } from '../replies.ts'
import { BASE_SCOPES, type GroupLookup, type Preset } from './preset.ts'

const OWN_DOMAINS = ['gmail.com', 'googlemail.com']
const GROUPS_SCOPE = /\/auth\/cloud-identity\.groups(\.readonly)?$/
const PROMPT = 'select_account consent'

function cloudIdentity({ url }: IdpClient): GroupLookup {
  // A token goes only to whoever issued it.
  const { origin } = new URL(url)
  const api = origin === DEFAULT_PROVIDER_URLS.google ? 'https://cloudidentity.googleapis.com' : origin
  return {
    isNeeded: () => true,
    fix: "Enable the Cloud Identity API in the client's project. A personal account has no groups there.",
    async fetchGroups(claims, accessToken, { fetch }) {
      const member = emailOf(claims).replace(/['\\]/g, '\\$&')
      const query = `member_key_id == '${member}' && 'cloudidentity.googleapis.com/groups.discussion_forum' in labels`
      let hasAnswered = false
      const search = (method: string) => {
        const first = `${api}/v1/groups/-/memberships:${method}?${new URLSearchParams({ query, pageSize: '500' })}`
        return readPages(first, async (pageUrl) => {
          const { memberships: items = [], nextPageToken: token } = await readApi(fetch, pageUrl, accessToken)
          hasAnswered = true
          return { items, nextUrl: token && `${first}&pageToken=${encodeURIComponent(String(token))}` }
        })
      }
      // Only the Enterprise and Premium editions may ask for the groups that hold a user's groups.
      const memberships = await search('searchTransitiveGroups').catch((error) =>
        error instanceof ProviderRefusal && !hasAnswered
          ? search('searchDirectGroups')
          : Promise.reject(error),
      )
      return memberships.flatMap(({ groupKey }) => (isRecord(groupKey) ? [String(groupKey.id)] : []))
    },
  }
}

export const google = (client: IdpClient): Preset => ({
  scopes: BASE_SCOPES,
  // Without both, a user who has signed in before gets no refresh token.
  defaultParams: { prompt: PROMPT, access_type: 'offline' },
  chooserPrompt: PROMPT,
  // Anyone who once had an address can keep a personal account with it. Only a company's accounts have `hd`.
  belongsToDomain: ({ hd }, domain) =>
    OWN_DOMAINS.includes(domain) || asciiLowerCase(String(hd ?? '')) === domain,
  ...(client.scopes?.some((scope) => GROUPS_SCOPE.test(scope)) && { groupLookup: cloudIdentity(client) }),
  noGroupsFix: 'Add https://www.googleapis.com/auth/cloud-identity.groups.readonly to idp_scopes.',
  refreshTokenLifeMs: 7 * DAY_MS,
  revokesWholeGrant: true,
})
