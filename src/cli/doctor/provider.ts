// Tries each OAuth client at the provider, as far as that goes without a user.

import type { ServerMetadata } from 'openid-client'
import { SECOND_MS } from '../../common/clock.ts'
import { describeError } from '../../common/errors.ts'
import type { Config, IdpClient, LoginProvider } from '../../config/config.ts'
import { randomId } from '../../crypto/keys.ts'
import { formatOrigin, isWildcard } from '../../http/origin.ts'
import { errorCodeOf, safeDescription } from '../../idp/description.ts'
import { adviceOn, discover, discoveryUrlOf } from '../../idp/discovery.ts'
import { fixFor } from '../../idp/fixes.ts'
import { createProviderFetch } from '../../idp/http.ts'
import { CLOCK_LEEWAY_SECONDS, fetchKeys } from '../../idp/jwks.ts'
import { presetFor } from '../../idp/presets/index.ts'
import {
  InvalidClient,
  InvalidGrant,
  type LoginAttempt,
  type Provider,
  ProviderRefusal,
} from '../../idp/provider.ts'
import { Providers } from '../../idp/providers.ts'
import type { ProviderFetch } from '../../idp/replies.ts'
import { redirectUriOf } from '../../login/hosts.ts'
import { SIGNED_OUT_PATH } from '../../login/sign-out.ts'
import { signsPeopleIn } from '../../policy/for-machines.ts'
import { plural } from '../output.ts'
import { attempt, broken, type Finding, ok, unknown, type Verdict, warning } from './finding.ts'
import { examineIssuers } from './issuers.ts'

const REACH_IT = 'Check idp_provider_url, and that this machine can reach it, by HTTPS_PROXY if need be.'
const TRY_A_LOGIN = 'Try it with "limen doctor --login".'
const UNSUPPORTED = /dpop|pushed auth|request.object/i
const TURN_IT_OFF =
  "Limen uses no DPoP, pushed requests or request objects. Stop requiring them in the client's settings."
/** A `Date` header has whole seconds, and takes a moment to arrive. */
const CLOCK_WARNING_SECONDS = 10
/** What `prompt=none` gets for a request that is in order, but has no user behind it. */
const NEEDS_A_USER = /^(login|interaction|consent|account_selection)_required$/

/** With several providers, each finding starts with the name of its own. */
export async function examineProviders(config: Config): Promise<Finding[]> {
  const isOneOfMany = config.loginProviders.size > 1
  const ofLogins = [...config.loginProviders.values()].map(async (provider) => {
    const clients = [...config.idpClients.values()].filter((client) => client.provider === provider)
    const findings = await examineProvider(config, clients)
    return findings.map((each) =>
      isOneOfMany ? { ...each, detail: `${provider.name}: ${each.detail}` } : each,
    )
  })
  return (await Promise.all([...ofLogins, examineIssuers(config)])).flat()
}

async function examineProvider(config: Config, clients: IdpClient[]): Promise<Finding[]> {
  const [first] = clients
  if (!first) return []
  const fetch = createProviderFetch(config.certificate_authority)
  const preset = presetFor(first)
  let metadata = preset.metadata

  const findings: Finding[] = []
  if (!metadata && first.preset !== 'github') {
    findings.push(
      await attempt('discovery', REACH_IT, async () => {
        metadata = await discover(first, preset, fetch)
        return ok(`the issuer is ${metadata.issuer}`)
      }),
    )
    // Nothing else can be tried without it.
    if (!metadata) return findings
    findings.push(
      ...adviceOn(first, preset, metadata).map(({ message, fix }) => ({
        check: 'preset',
        ...warning(message, fix),
      })),
    )
  }
  if (metadata) {
    const location = `${metadata.jwks_uri}`
    const countKeys = async () =>
      ok(plural((await fetchKeys(fetch, location, preset.noKeysFix)).keys.length, 'signing key'))
    findings.push(await attempt('keys', REACH_IT, countKeys))
  }
  findings.push(await attempt('clock', REACH_IT, () => compareClocks(fetch, first)))
  findings.push(...examineMixUp(config, first.provider, metadata))

  const providers = new Providers(config, Date.now, { warn() {} })
  for (const client of clients) {
    const provider = await providers.get(client.id)
    if (provider) findings.push(...(await examineClient({ config, client, provider, metadata, fetch })))
  }
  return findings
}

/** A reply that names no issuer, at a URI that is shared, could pass for another provider's (RFC 9700, 4.4). */
function examineMixUp(
  { loginProviders }: Config,
  provider: LoginProvider,
  metadata?: ServerMetadata,
): Finding[] {
  const sharing = [...loginProviders.values()].filter((each) => each !== provider && !each.hasOwnRedirectUri)
  const isSafe = provider.hasOwnRedirectUri || metadata?.authorization_response_iss_parameter_supported
  if (isSafe || sharing.length === 0) return []
  const names = sharing.map(({ name }) => name).join(' and ')
  const detail = `its replies name no issuer, so ${names} could obtain its users' codes`
  return [{ check: 'redirect URI', ...warning(detail, `Set own_redirect_uri: true for ${names}.`) }]
}

async function compareClocks(fetch: ProviderFetch, client: IdpClient): Promise<Verdict> {
  const { headers } = await fetch(discoveryUrlOf(client))
  // A cache in front of the provider repeats the original's date, and says how old that is.
  const theirsMs = Date.parse(headers.get('date') ?? '') + (Number(headers.get('age')) || 0) * SECOND_MS
  if (Number.isNaN(theirsMs)) return unknown('the provider does not say its time', 'Set both clocks by NTP.')
  const seconds = Math.round(Math.abs(theirsMs - Date.now()) / SECOND_MS)
  const [detail, fix] = [
    `it differs from the provider's by ${plural(seconds, 'second')}`,
    'Set both clocks by NTP.',
  ]
  if (seconds > CLOCK_LEEWAY_SECONDS) {
    return broken(`${detail}, and the limit is ${CLOCK_LEEWAY_SECONDS}`, fix)
  }
  return seconds > CLOCK_WARNING_SECONDS ? warning(detail, fix) : ok(detail)
}

interface Trial {
  config: Config
  client: IdpClient
  provider: Provider
  metadata: ServerMetadata | undefined
  fetch: ProviderFetch
}

async function examineClient(trial: Trial): Promise<Finding[]> {
  const hosts = authenticateHosts(trial.config, trial.client)
  const anyRedirectUri = hosts[0] ? redirectUriOf(hosts[0], trial.client.provider) : 'https://localhost/'
  const findings = [await attempt('client', REACH_IT, () => tryCredentials(trial, anyRedirectUri))]
  // A client that is refused has no URIs to try.
  if (findings[0]?.status === 'broken') return findings
  for (const host of hosts) {
    const uri = redirectUriOf(host, trial.client.provider)
    if (uri.includes('*')) {
      findings.push({
        check: 'redirect URI',
        ...unknown(`${uri} stands for many`, 'Register each, or set authenticate_service_url.'),
      })
      continue
    }
    findings.push(await attempt('redirect URI', REACH_IT, () => tryRedirectUri(trial, uri)))
    findings.push(
      ...(await tryLogoutUri(trial, trial.config.signout_redirect_url ?? host.origin + SIGNED_OUT_PATH)),
    )
  }
  return findings
}

function authenticateHosts(
  { authenticate_service_url: shared, dedicatedAuthenticateHost, routes }: Config,
  { id }: IdpClient,
) {
  if (shared) {
    return [{ origin: formatOrigin(shared), isDedicatedAuthenticateHost: !!dedicatedAuthenticateHost }]
  }
  const signingIn = routes.filter(
    (route) =>
      route.served && route.clients.some((client) => client.id === id) && signsPeopleIn(route.policy),
  )
  const origins = signingIn
    .toSorted((a, b) => Number(isWildcard(a.from)) - Number(isWildcard(b.from)))
    .map(({ from }) => formatOrigin(from))
  return [...new Set(origins)].map((origin) => ({ origin, isDedicatedAuthenticateHost: false }))
}

const newAttempt = (redirectUri: string): LoginAttempt => ({
  redirectUri,
  state: randomId(),
  nonce: randomId(),
  codeVerifier: randomId() + randomId(),
})

/** Gives the error that a made-up code gets. */
function redeem(provider: Provider, { metadata }: Trial, redirectUri: string): Promise<unknown> {
  const login = newAttempt(redirectUri)
  const reply = new URLSearchParams({
    code: randomId(),
    state: login.state,
    ...(metadata && { iss: metadata.issuer }),
  })
  return provider.exchange(login, reply).catch((error: unknown) => error)
}

/** A complaint about the code means that the secret passed, provided that a made-up secret gets another answer. */
async function tryCredentials(trial: Trial, redirectUri: string): Promise<Verdict> {
  const { config, client, provider } = trial
  const outcome = await redeem(provider, trial, redirectUri)
  if (!(outcome instanceof ProviderRefusal)) throw outcome
  const words = describeError(outcome)
  if (outcome instanceof InvalidClient) {
    return broken(`${client.clientId} is refused: ${words}`, `${fixFor('invalid_client')}`)
  }
  if (UNSUPPORTED.test(words)) return broken(`${client.clientId} is refused: ${words}`, TURN_IT_OFF)
  const undecided = `the provider does not say whether it accepts ${client.clientId}`
  if (!(outcome instanceof InvalidGrant)) return warning(`${undecided}, but answers ${words}`, TRY_A_LOGIN)
  if (!client.clientSecret && !client.assertionKey && !client.assertionFile) {
    return ok(`${client.clientId} is accepted`)
  }

  const idpClients = new Map([
    [client.id, { ...client, clientSecret: randomId(), assertionKey: undefined, assertionFile: undefined }],
  ])
  const impostor = await new Providers({ ...config, idpClients }, Date.now, { warn() {} }).get(client.id)
  const checksCodeFirst = !impostor || (await redeem(impostor, trial, redirectUri)) instanceof InvalidGrant
  return checksCodeFirst
    ? unknown(`${undecided}'s secret`, TRY_A_LOGIN)
    : ok(`${client.clientId} is accepted`)
}

/** Starts a login that may show no form. A provider sends that back only to an address that is registered. */
async function tryRedirectUri({ client, provider, fetch }: Trial, uri: string): Promise<Verdict> {
  const url = new URL(await provider.authorizationUrl(newAttempt(uri)))
  url.searchParams.set('prompt', 'none')
  const { status, headers } = await fetch(url.href, { headers: { accept: 'text/html' } })
  const next = URL.parse(headers.get('location') ?? '', url.href)
  const isRedirect = headers.has('location') && next
  if (isRedirect && next.href.startsWith(`${uri}?`)) {
    const error = next.searchParams.get('error')
    if (!error || NEEDS_A_USER.test(error)) return ok(`${uri} is registered`)
    const [code, description] = [
      errorCodeOf(error),
      safeDescription(next.searchParams.get('error_description')),
    ]
    const detail = `${uri} is registered, but the provider answers ${code}${description ? `: ${description}` : ''}`
    if (UNSUPPORTED.test(description ?? '')) return broken(detail, TURN_IT_OFF)
    const fix = fixFor(code)
    // It may object only to `prompt=none`.
    return fix && code !== 'invalid_request' ? broken(detail, fix) : unknown(detail, TRY_A_LOGIN)
  }
  const isRefused =
    status >= 400 || (isRedirect && /\berror\b/i.test(next.pathname + [...next.searchParams.keys()]))
  return isRefused
    ? broken(
        `the provider refuses ${uri}, or the client itself`,
        `Register that URI for the client ${client.clientId}, and check that the client and its realm are enabled.`,
      )
    : unknown(`the provider does not say whether ${uri} is registered`, TRY_A_LOGIN)
}

/** Only a refusal says anything, and even that may be for want of an ID token. */
async function tryLogoutUri({ provider, fetch }: Trial, uri: string): Promise<Finding[]> {
  const location = await provider.logoutUrl(undefined, uri).catch(() => undefined)
  const response =
    location && (await fetch(location, { headers: { accept: 'text/html' } }).catch(() => undefined))
  if (!response || response.status < 400) return []
  const fix = 'If signing out ends on an error page, register it as an after-logout URI.'
  return [{ check: 'logout URI', ...warning(`the provider may refuse ${uri}`, fix) }]
}
