// The token endpoint's three grants. Each ends in a chain of `identity/tokens/programmatic.ts`.

import type { Clock } from '../common/clock.ts'
import { trimSlash } from '../common/text.ts'
import type { Config } from '../config/config.ts'
import { digest } from '../crypto/keys.ts'
import { CLI_CLIENT_ID, DEVICE_CODE_GRANT } from '../http/oauth-paths.ts'
import { meetsStepUp } from '../http/step-up.ts'
import type { Identity } from '../identity/identity.ts'
import type { Chain, Session } from '../identity/sessions/session.ts'
import type { ChainTerms, IssuedPair } from '../identity/tokens/programmatic.ts'
import { findResource } from '../routing/resource.ts'
import type { Site } from '../routing/site.ts'
import { resourceIn } from './authorization.ts'
import { OAuthError } from './error.ts'
import type { OAuth } from './oauth.ts'
import { required } from './params.ts'

export type TokenServices = Pick<Identity, 'sessions' | 'programmatic' | 'singleUse'> &
  OAuth & { config: Config; clock: Clock }

interface TokenRequest {
  site: Site
  params: URLSearchParams
  /** It has been authenticated. */
  clientId: string
}

export async function grantTokens(services: TokenServices, request: TokenRequest): Promise<object> {
  const type = required(request.params, 'grant_type')
  const grants = new Map([['refresh_token', byRefreshToken]])
  if (request.site.mcpRoutes.length > 0) grants.set('authorization_code', byCode)
  if (services.config.programmatic_device_login) grants.set(DEVICE_CODE_GRANT, byDeviceCode)
  const grant = grants.get(type)
  if (!grant) {
    throw new OAuthError(
      'unsupported_grant_type',
      `grant_type must be one of: ${[...grants.keys()].join(', ')}.`,
    )
  }
  const { jwt, refresh_token, expiresIn } = await grant(services, request)
  return { access_token: jwt, token_type: 'Bearer', expires_in: expiresIn, refresh_token }
}

async function byCode(services: TokenServices, request: TokenRequest): Promise<IssuedPair> {
  const { codes, singleUse, programmatic } = services
  const { id, sessionId, authentication, client, resource } = codes.open(request.params, request.clientId)
  requireSameResource(request, resource)
  const terms = { authentication, client, resource, scope: request.site.host }
  const isFirst = await singleUse.spend('oauth-code', id)
  if (!isFirst) await singleUse.spend('oauth-code-again', id)
  const pair = isFirst && (await issue(services, sessionId, terms, id))
  // The second use may have come while the first had no chain yet.
  if (pair && !(await singleUse.isSpent('oauth-code-again', id))) return pair
  // Two parties have the code, and the first may be the thief (RFC 9700, 4.2.4).
  await programmatic.revoke(sessionId, id, 'code used twice')
  throw new OAuthError('invalid_grant', 'The code was used already.')
}

async function byDeviceCode(
  services: TokenServices,
  { site, params, clientId }: TokenRequest,
): Promise<IssuedPair> {
  if (clientId !== CLI_CLIENT_ID) {
    throw new OAuthError('unauthorized_client', `Only ${CLI_CLIENT_ID} may use a device code.`)
  }
  const { sessionId, authentication } = await services.deviceCodes.poll(
    required(params, 'device_code'),
    site.origin,
  )
  // An app could ask for a code and allow it in its visitor's name, so a token from its host opens that host alone.
  const scope = site.isDedicatedAuthenticateHost ? undefined : site.host
  return issue(services, sessionId, {
    authentication,
    scope,
    client: { id: digest(clientId), name: clientId },
  })
}

async function byRefreshToken(
  { programmatic, clock }: TokenServices,
  request: TokenRequest,
): Promise<IssuedPair> {
  const accepts = ({ client, resource, authentication }: Chain, { idpId }: Session) => {
    if (client?.id !== digest(request.clientId)) return false
    if (!resource) return true
    requireSameResource(request, resource)
    // A client signs in again only when its refresh fails, so that must fail if the new token would not do.
    const route = findResource(request.site, resource)?.route
    return (
      !!route?.clients.some(({ id }) => id === idpId) && meetsStepUp(route?.stepUp, authentication, clock())
    )
  }
  const pair = await programmatic.rotate(required(request.params, 'refresh_token'), accepts)
  if (!pair) throw new OAuthError('invalid_grant', 'The refresh token is no longer good. Sign in again.')
  return pair
}

function requireSameResource({ site, params }: TokenRequest, resource: string): void {
  const wanted = params.get('resource') ? resourceIn(params, site)?.url : resource
  if (trimSlash(wanted ?? '') !== trimSlash(resource) || !resource.startsWith(`${site.origin}/`)) {
    throw new OAuthError('invalid_target', 'resource is not the one that the user allowed.')
  }
}

async function issue(
  { sessions, programmatic }: TokenServices,
  sessionId: string,
  terms: ChainTerms,
  chainId?: string,
) {
  const session = await sessions.get(sessionId, true)
  const pair = session && (await programmatic.issue(session, terms, chainId))
  if (!pair) throw new OAuthError('invalid_grant', "The user's session has ended. Sign in again.")
  return pair
}
