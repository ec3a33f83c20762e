// Verifies the tokens that workloads get from their platform: a CI job's, or a pod's service account's.

import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { JSONWebKeySet } from 'jose'
import { type Clock, HOUR_MS, SECOND_MS } from '../common/clock.ts'
import { errorCode, ProviderSetupError } from '../common/errors.ts'
import { trimSlash } from '../common/text.ts'
import type { TrustedIssuer } from '../config/config.ts'
import { isSafeForKeys } from '../config/schema/providers.ts'
import { claimsIn } from './access-tokens.ts'
import { CachedDocument } from './cached-document.ts'
import { safeDescription } from './description.ts'
import { ExpiredToken, fetchKeys, ProviderKeys, WrongAudience } from './jwks.ts'
import { type Claims, ProviderRefusal } from './provider.ts'
import { type ProviderFetch, readJson } from './replies.ts'
import { readTokenFile } from './token-file.ts'

const EXPIRED = 'it has expired'

const SERVICE_ACCOUNT_FOLDER = '/var/run/secrets/kubernetes.io/serviceaccount'
const NEEDS_A_POD = "Run Limen in a pod that has its service account's token mounted."
const CHECK_ISSUER = "Set issuer to the tokens' iss. If it has no discovery document, set jwks_url too."
const CHECK_ROLE =
  "Let Limen's service account get /openid/v1/jwks, as the role system:service-account-issuer-discovery does."

export interface IssuerDependencies {
  fetch: ProviderFetch
  /** Makes a fetch that also trusts these authorities. */
  fetchTrusting(authorities: string): ProviderFetch
  clock: Clock
  /** The keys that were last fetched, under any config. */
  lastKeys?: Map<string, JSONWebKeySet> | undefined
  serviceAccountFolder?: string
}

export class TrustedIssuers {
  readonly #deps: IssuerDependencies
  readonly #folder: string
  readonly #keys = new Map<TrustedIssuer, ProviderKeys>()
  readonly #inherited = new Set<TrustedIssuer>()
  readonly #clusterIssuer: CachedDocument<string>
  #clusterFetch: { authorities: string; fetch: ProviderFetch } | undefined

  constructor(deps: IssuerDependencies) {
    this.#deps = deps
    this.#folder = deps.serviceAccountFolder ?? SERVICE_ACCOUNT_FOLDER
    this.#clusterIssuer = new CachedDocument(deps.clock, async () => {
      const { iss } = claimsIn(await this.#podToken())
      if (typeof iss === 'string') return iss
      throw new ProviderSetupError("the pod's own token names no issuer", NEEDS_A_POD)
    })
  }

  /** Throws a `ProviderRefusal` that says what is wrong with a bad token. */
  async verify(token: string, accepted: readonly TrustedIssuer[]) {
    const { clock } = this.#deps
    const issuer = await this.#issuerNamed(claimsIn(token).iss, accepted)
    const keys = this.#keys.get(issuer) ?? new ProviderKeys(() => this.#latestKeys(issuer), clock)
    this.#keys.set(issuer, keys)
    const checks = {
      audience: [...issuer.audiences],
      algorithms: [...issuer.algorithms],
      requiredClaims: ['exp'],
    }
    const claims = await keys.verify(token, checks, false).catch((error) => {
      if (error instanceof ExpiredToken) throw new ProviderRefusal(EXPIRED)
      if (!(error instanceof WrongAudience)) throw error
      throw new ProviderRefusal(error.message, {
        description: safeDescription(JSON.stringify(claimsIn(token).aud)),
      })
    })
    // The leeway is for a token that is a moment too new. A job can always get another.
    if (clock() >= Number(claims.exp) * SECOND_MS) throw new ProviderRefusal(EXPIRED)
    if (typeof claims.sub !== 'string' || claims.sub === '') throw new ProviderRefusal('it has no sub')
    if (claims.events || claims.cnf) throw new ProviderRefusal('it reports an event, or is bound to a key')
    return { issuer, claims }
  }

  async keysOf(issuer: TrustedIssuer): Promise<JSONWebKeySet> {
    if (issuer.isKubernetes) return this.#clusterKeys(issuer)
    const fix = "Check the issuer's jwks_url, which must publish RSA, EC or Ed25519 keys."
    return fetchKeys(this.#deps.fetch, issuer.jwksUrl ?? (await this.#discoverKeys(issuer)), fix)
  }

  /** A reload in the middle of an issuer's outage must not lose its keys. */
  async #latestKeys(issuer: TrustedIssuer): Promise<JSONWebKeySet> {
    const [{ lastKeys }, name] = [this.#deps, `${issuer.issuer} ${issuer.jwksUrl}`]
    const inherited = this.#inherited.has(issuer) ? undefined : lastKeys?.get(name)
    this.#inherited.add(issuer)
    const keys = await this.keysOf(issuer).catch((error) => inherited ?? Promise.reject(error))
    lastKeys?.set(name, keys)
    return keys
  }

  async #issuerNamed(iss: unknown, accepted: readonly TrustedIssuer[]): Promise<TrustedIssuer> {
    if (typeof iss !== 'string') throw new ProviderRefusal('it is not a JWT with an issuer')
    const named = accepted.find(({ issuer, isKubernetes }) => !isKubernetes && issuer === iss)
    if (named) return named
    const cluster = accepted.find(({ isKubernetes }) => isKubernetes)
    if (cluster && iss === (await this.#clusterIssuer.latest(HOUR_MS))) return cluster
    throw new ProviderRefusal('its issuer is not one that the route trusts', {
      description: safeDescription(iss),
    })
  }

  async #discoverKeys({ issuer }: TrustedIssuer): Promise<string> {
    const location = `${trimSlash(issuer)}/.well-known/openid-configuration`
    const metadata = (await readJson(await this.#deps.fetch(location), location, CHECK_ISSUER)) as Claims
    if (metadata.issuer !== issuer) {
      throw new ProviderSetupError(
        `${issuer} calls itself ${String(metadata.issuer).slice(0, 200)}`,
        CHECK_ISSUER,
      )
    }
    if (isSafeForKeys(String(metadata.jwks_uri))) return String(metadata.jwks_uri)
    throw new ProviderSetupError(`${location} has no https jwks_uri`, CHECK_ISSUER)
  }

  /** The issuer's own URL may be out of reach, or no URL at all, so the API server is asked. */
  async #clusterKeys({ jwksUrl }: TrustedIssuer): Promise<JSONWebKeySet> {
    if (!jwksUrl) throw new ProviderSetupError('KUBERNETES_SERVICE_HOST is not set', NEEDS_A_POD)
    const authorization = `Bearer ${await this.#podToken()}`
    const authorities = await readFile(join(this.#folder, 'ca.crt'), 'utf8').catch((error) => {
      throw new ProviderSetupError(`cannot read the cluster's ca.crt (${errorCode(error)})`, NEEDS_A_POD)
    })
    if (this.#clusterFetch?.authorities !== authorities) {
      this.#clusterFetch = { authorities, fetch: this.#deps.fetchTrusting(authorities) }
    }
    const { fetch } = this.#clusterFetch
    const asPod: ProviderFetch = (url, request) =>
      fetch(url, { headers: { ...request?.headers, authorization } })
    return fetchKeys(asPod, jwksUrl, CHECK_ROLE)
  }

  #podToken(): Promise<string> {
    return readTokenFile(join(this.#folder, 'token'), NEEDS_A_POD)
  }
}
