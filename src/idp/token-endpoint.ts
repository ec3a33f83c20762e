// Calls the provider as the OAuth client: for tokens, and to revoke them.

import * as oidc from 'openid-client'
import { type Clock, SECOND_MS } from '../common/clock.ts'
import { UnavailableError } from '../common/errors.ts'
import type { IdpClient } from '../config/config.ts'
import { claimsIn } from './access-tokens.ts'
import { type AuthMethod, authMethods, clientAuth } from './client-auth.ts'
import { configure } from './discovery.ts'
import { BareUnauthorized, classify } from './errors.ts'
import { presetFor } from './presets/index.ts'
import { type Claims, InvalidClient, type LoginAttempt, type ProviderTokens } from './provider.ts'
import { expiryOf, type ProviderFetch, readJson } from './replies.ts'

/** The library insists on an access token, which B2C leaves out. */
const NO_ACCESS_TOKEN = 'none'

interface Call {
  /** The code or token that is sent, which an error's description must not repeat. */
  secret: string
  endpoint?: 'token_endpoint' | 'revocation_endpoint'
  fetch?: ProviderFetch
}

export class TokenEndpoint {
  readonly #client: IdpClient
  readonly #metadata: () => Promise<oidc.ServerMetadata>
  readonly #fetch: ProviderFetch
  readonly #clock: Clock
  #provenMethod: AuthMethod | undefined

  constructor(
    client: IdpClient,
    metadata: () => Promise<oidc.ServerMetadata>,
    fetch: ProviderFetch,
    clock: Clock,
  ) {
    this.#client = client
    this.#metadata = metadata
    this.#fetch = fetch
    this.#clock = clock
  }

  async exchange(attempt: LoginAttempt, response: URLSearchParams): Promise<ProviderTokens> {
    const checks = {
      expectedState: attempt.state,
      expectedNonce: attempt.nonce,
      maxAge: Number(this.#client.requestParams?.max_age) || undefined,
      pkceCodeVerifier: presetFor(this.#client).noPkce ? undefined : attempt.codeVerifier,
    }
    const url = new URL(`${attempt.redirectUri}?${response}`)
    const reply = await this.#call(
      (configuration) => oidc.authorizationCodeGrant(configuration, url, checks),
      { secret: response.get('code') ?? '', fetch: this.#editingFetch((body) => body) },
    )
    return { ...this.#tokensOf(reply), idToken: reply.id_token }
  }

  /** The ID token is not verified. If the library rejected it, the rotated refresh token beside it would be lost. */
  async refresh(refreshToken: string): Promise<ProviderTokens> {
    let idToken: string | undefined
    const withoutIdToken = this.#editingFetch(({ id_token, ...rest }) => {
      if (!rest.access_token) throw new UnavailableError('provider', 'its reply has no access token')
      idToken = typeof id_token === 'string' ? id_token : undefined
      return rest
    })
    const request = (configuration: oidc.Configuration) => oidc.refreshTokenGrant(configuration, refreshToken)
    const reply = await this.#call(request, { secret: refreshToken, fetch: withoutIdToken })
    return { ...this.#tokensOf({ ...reply, refresh_token: reply.refresh_token || refreshToken }), idToken }
  }

  async revoke({ accessToken, refreshToken }: ProviderTokens): Promise<void> {
    const revocations = Object.entries({ access_token: accessToken, refresh_token: refreshToken })
      .filter((entry): entry is [string, string] => !!entry[1])
      .map(([hint, token]) =>
        this.#call((configuration) => oidc.tokenRevocation(configuration, token, { token_type_hint: hint }), {
          secret: token,
          endpoint: 'revocation_endpoint',
        }),
      )
    if (revocations.length === 0) return
    // Some providers revoke only one of the two kinds.
    await Promise.any(revocations).catch((all: AggregateError) => Promise.reject(all.errors[0]))
  }

  /** Lets `edit` change a successful reply before the library reads it. */
  #editingFetch(edit: (body: Claims) => Claims): ProviderFetch {
    return async (url, request) => {
      const response = await this.#fetch(url, request)
      if (!response.ok) return response
      const body = (await readJson(response, 'its token endpoint')) as Claims
      const needsNoAccessToken = !this.#client.usesUserinfo && body.id_token && !body.access_token
      return Response.json(
        edit(needsNoAccessToken ? { token_type: 'Bearer', ...body, access_token: NO_ACCESS_TOKEN } : body),
      )
    }
  }

  #tokensOf(
    reply: Claims & Pick<oidc.TokenEndpointResponse, 'access_token' | 'refresh_token'>,
  ): ProviderTokens {
    const { access_token, refresh_token: refreshToken } = reply
    const ownExpiryMs = Number(claimsIn(refreshToken ?? '').exp) * SECOND_MS || undefined
    return {
      accessToken: access_token === NO_ACCESS_TOKEN ? '' : access_token,
      refreshToken,
      expiresAtMs: expiryOf(reply.expires_in ?? reply.id_token_expires_in, this.#clock()),
      // OAuth has no field for this, so each provider has its own.
      refreshExpiresAtMs:
        expiryOf(reply.refresh_expires_in ?? reply.refresh_token_expires_in, this.#clock()) ?? ownExpiryMs,
    }
  }

  /** A provider may list both ways to present a secret and yet allow this client only one. */
  async #call<T>(
    request: (configuration: oidc.Configuration) => Promise<T>,
    { secret, endpoint = 'token_endpoint', fetch = this.#fetch }: Call,
  ): Promise<T> {
    const client = this.#client
    const metadata = await this.#metadata()
    let failure: unknown
    for (const method of this.#provenMethod ? [this.#provenMethod] : authMethods(client, metadata)) {
      const to = { issuer: metadata.issuer, endpoint: `${metadata[endpoint]}`, nowMs: this.#clock() }
      const { auth, credential } = await clientAuth(client, method, to)
      try {
        const result = await request(await configure(client, metadata, { auth, fetch, clock: this.#clock }))
        this.#provenMethod = method
        return result
      } catch (error) {
        failure = await classify(error, presetFor(client), [credential, secret])
        if (!(failure instanceof InvalidClient || failure instanceof BareUnauthorized)) break
      }
    }
    throw failure
  }
}
