import type { Clock } from '../../common/clock.ts'
import { describeError, UnavailableError } from '../../common/errors.ts'
import { codeChallengeOf } from '../../common/hash.ts'
import { trimSlash } from '../../common/text.ts'
import type { IdpClient } from '../../config/config.ts'
import { errorCodeOf, safeDescription } from '../description.ts'
import { fixFor } from '../fixes.ts'
import { markUnresolved } from '../lookups.ts'
import { presetFor, requestParams } from '../presets/index.ts'
import {
  type Claims,
  type Grant,
  InvalidClient,
  InvalidGrant,
  type LoginAttempt,
  type Provider,
  ProviderRefusal,
  type ProviderTokens,
} from '../provider.ts'
import { expiryOf, type ProviderFetch, readJson, Throttled } from '../replies.ts'
import { GitHubApi } from './api.ts'

const CHECK_CLIENT = 'Check idp_client_id, and idp_provider_url if you use GitHub Enterprise.'

const notOpenId = () => Promise.reject(new ProviderRefusal('GitHub signs no tokens'))

/** GitHub.com and its regional sites have an API host, and an Enterprise Server a path. */
function apiOf(site: string): string {
  const hasApiHost = /^https:\/\/(github\.com|[^./]+\.ghe\.com)$/.test(site)
  return hasApiHost ? site.replace('//', '//api.') : `${site}/api/v3`
}

/** GitHub speaks plain OAuth 2: there is no ID token, and the identity comes from its REST API. */
export function githubProvider(client: IdpClient, fetch: ProviderFetch, clock: Clock): Provider {
  const site = trimSlash(client.url)
  const api = apiOf(site)
  const { clientId, clientSecret = '', scopes = presetFor(client).scopes } = client
  const withGroups = scopes.some((scope) => /^(read|write|admin):org$/.test(scope))
  const identityOf = (accessToken: string) => new GitHubApi(api, fetch, accessToken).identity({ withGroups })
  const grantOf = async (tokens: ProviderTokens): Promise<Grant> => ({
    tokens,
    ...(await identityOf(tokens.accessToken)),
  })

  async function requestTokens(grant: Record<string, string>): Promise<ProviderTokens> {
    const response = await fetch(`${site}/login/oauth/access_token`, {
      method: 'POST',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body: new URLSearchParams({ client_id: clientId, client_secret: clientSecret, ...grant }),
    })
    const reply = (await readJson(response, 'its token endpoint', CHECK_CLIENT)) as Claims
    // Errors come with status 200.
    if (typeof reply.access_token !== 'string') {
      throw failureOf(reply, [clientSecret, grant.code, grant.refresh_token])
    }
    return {
      accessToken: reply.access_token,
      refreshToken: typeof reply.refresh_token === 'string' ? reply.refresh_token : undefined,
      expiresAtMs: expiryOf(reply.expires_in, clock()),
      refreshExpiresAtMs: expiryOf(reply.refresh_token_expires_in, clock()),
    }
  }

  return {
    async authorizationUrl({ redirectUri, state, codeVerifier }: LoginAttempt, { chooseAccount } = {}) {
      const params = new URLSearchParams({
        scope: scopes.join(' '),
        ...requestParams(client),
        ...(chooseAccount && { prompt: 'select_account' }),
        client_id: clientId,
        redirect_uri: redirectUri,
        response_type: 'code',
        state,
        code_challenge: codeChallengeOf(codeVerifier),
        code_challenge_method: 'S256',
      })
      return `${site}/login/oauth/authorize?${params}`
    },
    async exchange({ redirectUri: redirect_uri, codeVerifier: code_verifier }, response) {
      // Another provider's code must not be sent here (RFC 9207).
      if (URL.parse(response.get('iss') ?? site)?.origin !== new URL(site).origin) {
        throw new ProviderRefusal('the reply came from another provider')
      }
      const code = response.get('code') ?? ''
      return grantOf(
        await requestTokens({ grant_type: 'authorization_code', code, redirect_uri, code_verifier }),
      )
    },
    async refresh({ tokens, claims }, save) {
      const { refreshToken: refresh_token } = tokens
      const renewed = refresh_token
        ? await requestTokens({ grant_type: 'refresh_token', refresh_token })
        : tokens
      if (refresh_token) await save(renewed)
      return grantOf(renewed).catch((error) => {
        if (!(error instanceof Throttled)) throw error
        // The limit is the user's own, so using it up must not keep their old groups.
        const { groups: _old, ...kept } = claims
        const failedLookups = [{ claim: 'groups', error: describeError(error), fix: undefined }]
        return { tokens: renewed, claims: markUnresolved(kept, withGroups ? ['groups'] : []), failedLookups }
      })
    },
    // Deleting `/grant` would end the user's sessions on every device.
    async revoke({ accessToken }) {
      await fetch(`${api}/applications/${encodeURIComponent(clientId)}/token`, {
        method: 'DELETE',
        headers: {
          authorization: `Basic ${btoa(`${clientId}:${clientSecret}`)}`,
          'content-type': 'application/json',
        },
        body: JSON.stringify({ access_token: accessToken }),
      })
    },
    logoutUrl: async () => undefined,
    verifyAccessToken: async (token) => (await identityOf(token)).claims,
    verifyIdentityToken: notOpenId,
    verifyLogoutToken: notOpenId,
  }
}

function failureOf({ error, error_description }: Claims, secrets: (string | undefined)[]): Error {
  if (!error) return new UnavailableError('provider', 'its reply has no access token')
  const [code, description] = [errorCodeOf(error), safeDescription(error_description, secrets)]
  if (/^bad_(verification_code|refresh_token)$/.test(code)) return new InvalidGrant(code, { description })
  if (code === 'incorrect_client_credentials') {
    return new InvalidClient(code, { description, fix: fixFor('invalid_client') })
  }
  return new ProviderRefusal(code, { description })
}
