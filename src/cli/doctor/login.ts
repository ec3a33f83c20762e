// Signs in through the running Limen, and holds the claims that arrive against the config's policies.

import { existsSync, readFileSync } from 'node:fs'
import { openInBrowser, printLoginUrl, receiveCredential } from '../../client/browser-login.ts'
import { ServerApi, systemFetch } from '../../client/server-api.ts'
import { SetupError } from '../../common/errors.ts'
import type { Config, Route } from '../../config/config.ts'
import { selfSignedFile } from '../../config/effective.ts'
import { pemBlocks } from '../../config/schema/key-types.ts'
import { formatOrigin, isWildcard } from '../../http/origin.ts'
import { shortfallsOf } from '../../http/step-up.ts'
import { claimRules } from '../../identity/dependencies.ts'
import { claimsReadFor, missingClaimFix } from '../../identity/sessions/expected-claims.ts'
import { type User, userFromClaims } from '../../identity/user.ts'
import { authenticationIn } from '../../idp/authentication.ts'
import type { Claims } from '../../idp/provider.ts'
import { isForMachines } from '../../policy/for-machines.ts'
import { decideFrontPage } from '../../web/front-page.ts'
import { type ClientOptions, readText, urlOf } from '../client-options.ts'
import { remark } from '../output.ts'
import { type Finding, warning } from './finding.ts'

export type LoginReport = Awaited<ReturnType<typeof signIn>>['report']

/** The tokens are used once, and saved nowhere. */
export async function signIn(config: Config, target: string | undefined, options: ClientOptions) {
  const { origin, pathname: path } = urlOf(target ?? firstPrivateOrigin(config))
  const api = new ServerApi(origin, systemFetch(authoritiesFor(config, options)))
  const open = options.browser ? openInBrowser : printLoginUrl
  const { jwt } = await receiveCredential(async (redirectUri) => {
    await open(await api.loginUrl(redirectUri, { path, provider: options.provider }))
    remark(
      "Waiting for the browser. If it shows an error, the running Limen's log has the cause and the fix.",
    )
  })
  const { idpId, claims } = await api.claims(jwt)
  const user = userFromClaims(claims, claimRules(config, idpId))

  const missing = claimsReadFor(config, idpId).filter((name) => !user.claims.has(name))
  const findings: Finding[] = missing.map((name) => ({
    check: 'claim',
    ...(user.unresolvedClaims.includes(name)
      ? warning(
          `a policy reads ${name}, which the provider could not give`,
          "The running Limen's log says why.",
        )
      : warning(
          `a policy reads ${name}, which this login did not bring`,
          missingClaimFix(config, idpId, name),
        )),
  }))
  if (user.emailUnverified) {
    const detail = `${user.email} is marked unverified, so no rule on emails or domains admits it`
    findings.push({
      check: 'claim',
      ...warning(detail, "Verify it at the provider, and check the provider's email_domains."),
    })
  }
  const routes = config.routes
    .filter(({ served }) => served)
    .map((route) => {
      const { kind, reasons } = decideFor(route, { idpId, user, claims })
      return { route: route.label, decision: kind, reasons }
    })
  const report = { origin, user: user.id, groups: user.groups, claims, missing_claims: missing, routes }
  return { findings, report }
}

function decideFor(route: Route, { idpId, user, claims }: { idpId: string; user: User; claims: Claims }) {
  const { policy, clients, stepUp } = route
  if (policy.asksForLogin && !clients.some(({ id }) => id === idpId)) {
    const isAccepted = policy.loginProviders.includes(user.provider ?? '')
    return { kind: 'login', reasons: [isAccepted ? 'another-client' : 'provider-not-accepted'] }
  }
  const nowMs = Date.now()
  const decision = decideFrontPage(route, { user, devices: [], ip: '127.0.0.1', nowMs })
  const reasons = shortfallsOf(stepUp, authenticationIn(claims, nowMs), nowMs)
  return decision.kind !== 'deny' && reasons.length > 0 ? { kind: 'login', reasons } : decision
}

function firstPrivateOrigin({ routes }: Config): string {
  const closed = routes.filter(
    ({ from, policy, served }) => served && policy.asksForLogin && !isWildcard(from),
  )
  const route = closed.find(({ policy }) => !isForMachines(policy)) ?? closed[0]
  if (route) return formatOrigin(route.from)
  throw new SetupError(
    'No route with a plain host asks for a login.',
    'Name one: limen doctor --login https://app.example.com',
  )
}

/** Limen's own certificates are trusted too, since the config vouches for them. */
function authoritiesFor(config: Config, { caCert }: ClientOptions): string {
  const selfSigned = selfSignedFile(config)
  return [
    caCert && readText(caCert, '--ca-cert'),
    config.certificate_authority,
    ...config.listenerCertificates.map(({ certificate }) => certificate.text),
    existsSync(selfSigned) && pemBlocks(readFileSync(selfSigned, 'utf8'), 'CERTIFICATE').join(''),
  ]
    .filter(Boolean)
    .join('\n')
}
