// Who a token's user is, from GitHub's REST API.

import { UnavailableError } from '../../common/errors.ts'
import { isRecord } from '../../common/objects.ts'
import { type Found, withLookup } from '../lookups.ts'
import { type Claims, ProviderRefusal } from '../provider.ts'
import { descriptionOf, type ProviderFetch, readJson, readPages, Throttled, withBearer } from '../replies.ts'

const EMAIL_FIX =
  'Keep user:email in idp_scopes. A GitHub App needs the account permission "Email addresses".'
const GROUPS_FIX = 'Keep read:org in idp_scopes. A GitHub App needs the organization permission "Members".'

export class GitHubApi {
  readonly #url: string
  readonly #fetch: ProviderFetch
  readonly #token: string

  constructor(url: string, fetch: ProviderFetch, accessToken: string) {
    this.#url = url
    this.#fetch = fetch
    this.#token = accessToken
  }

  async identity({ withGroups }: { withGroups: boolean }): Promise<Found> {
    const user = await readJson(await this.#get(`${this.#url}/user`), '/user')
    if (!isRecord(user) || !user.node_id) throw new UnavailableError('provider', '/user has no node_id')
    const { node_id: sub, login, name, avatar_url: picture } = user
    const claims = { sub, user: login, preferred_username: login, name: name ?? login, picture }
    // An outage must not cost a session its email, so only a refusal counts as a failed lookup.
    const email = this.#email()
    await email.catch((error) => (error instanceof ProviderRefusal ? undefined : Promise.reject(error)))
    const found = await withLookup({ claims }, 'email', EMAIL_FIX, () => email)
    return withGroups ? withLookup(found, 'groups', GROUPS_FIX, () => this.#groups()) : found
  }

  async #email(): Promise<Claims> {
    const primary = (await this.#list('/user/emails')).find(
      (entry) => entry.primary === true && entry.verified === true,
    )
    return primary ? { email: primary.email, email_verified: true } : {}
  }

  async #groups(): Promise<Claims> {
    if (this.#token.startsWith('github_pat_')) {
      throw new ProviderRefusal("a fine-grained token does not show all of its user's organizations")
    }
    const [organizations, teams] = await Promise.all([this.#organizations(), this.#list('/user/teams')])
    const loginOf = (owner: unknown) => (isRecord(owner) ? String(owner.login) : '')
    const names = [
      ...organizations.map(loginOf),
      ...teams.flatMap(({ organization, slug }) => [
        loginOf(organization),
        `${loginOf(organization)}/${slug}`,
      ]),
    ]
    return { groups: [...new Set(names)] }
  }

  /** To a GitHub App's token, `/user/orgs` is always an empty list. */
  async #organizations(): Promise<unknown[]> {
    if (!this.#token.startsWith('ghu_')) return this.#list('/user/orgs')
    const memberships = await this.#list('/user/memberships/orgs')
    return memberships.filter(({ state }) => state === 'active').map(({ organization }) => organization)
  }

  #list(path: string) {
    return readPages(`${this.#url}${path}?per_page=100`, async (url) => {
      const response = await this.#get(url)
      if (response.headers.get('x-github-sso')?.includes('partial-results')) {
        throw new ProviderRefusal(`${path} leaves out the organizations that need single sign-on`)
      }
      const nextUrl = /<([^<>]+)>;\s*rel="next"/.exec(response.headers.get('link') ?? '')?.[1]
      return { items: await readJson(response, path), nextUrl }
    })
  }

  async #get(url: string): Promise<Response> {
    const response = await this.#fetch(url, withBearer(this.#token))
    if (response.status < 400) return response
    const { status, headers } = response
    const description = await descriptionOf(response, [this.#token])
    const detail = `${new URL(url).pathname} answered ${status}`
    // A rate limit comes as 403, just as a missing permission does.
    const isRateLimited =
      headers.get('x-ratelimit-remaining') === '0' ||
      headers.has('retry-after') ||
      /rate limit/i.test(description ?? '')
    if (isRateLimited && status === 403) {
      throw new Throttled('provider', `${detail}: its rate limit is used up`)
    }
    throw new ProviderRefusal(detail, { description })
  }
}
