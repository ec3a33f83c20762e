// The endpoints that an OAuth client calls. Those that its user sees are in `consent.ts`.

import { describeError, UnavailableError } from '../../common/errors.ts'
import { parseJson } from '../../common/objects.ts'
import { digest } from '../../crypto/keys.ts'
import {
  CLI_CLIENT_ID,
  CORS_PREFLIGHT,
  CORS_RESPONSE,
  DEVICE_PAGE_PATH,
  RESOURCE_METADATA_PATH,
} from '../../http/oauth-paths.ts'
import { PATH_PARAM, PROVIDER_PARAM } from '../../http/own-paths.ts'
import { scriptWishes } from '../../login/script-wishes.ts'
import { OAuthError } from '../../oauth/error.ts'
import { resourceMetadata, serverMetadata } from '../../oauth/metadata.ts'
import { required } from '../../oauth/params.ts'
import { grantTokens } from '../../oauth/token.ts'
import type { WebRequest } from '../request.ts'
import type { WebServices } from '../services.ts'

const MAX_WISHES_LENGTH = 1024
const NO_BODY =
  'No body reached Limen. If one was sent, Envoy must pass it on by with_request_body, as docs/envoy.md shows.'
export const DEVICE_LOGIN_OFF =
  'Signing in by a code is turned off. Ask your administrator to set programmatic_device_login.'
export const NO_MCP_ROUTE = 'This host has no MCP route.'

const off = (message: string) => new OAuthError('invalid_request', message, 404)

const jsonEndpoint =
  (answer: (request: WebRequest, services: WebServices) => object | Promise<object>, status = 200) =>
  async (request: WebRequest, services: WebServices): Promise<Response> => {
    if (request.method === 'OPTIONS') return new Response(null, { status: 204, headers: CORS_PREFLIGHT })
    try {
      return Response.json(await answer(request, services), { status, headers: CORS_RESPONSE })
    } catch (error) {
      return failure(request, services, error)
    }
  }

function failure({ browser, headers, path }: WebRequest, { log }: WebServices, cause: unknown): Response {
  const isOutage = cause instanceof UnavailableError
  const error = isOutage
    ? new OAuthError('temporarily_unavailable', `The ${cause.dependency} is unavailable. Try again.`, 503)
    : cause
  if (!(error instanceof OAuthError)) throw error
  const isPoll = error.code === 'authorization_pending' || error.code === 'slow_down'
  const fields = { request_id: browser.requestId, path, code: error.code, error: describeError(cause) }
  log[isOutage ? 'warn' : isPoll ? 'debug' : 'info'](fields, 'an OAuth request was refused')
  // A 401 must name a scheme, and would have a browser ask its user for a password. So only Basic gets one.
  const status =
    error.status === 401 && !/^Basic/i.test(headers.get('authorization') ?? '') ? 400 : error.status
  return Response.json(
    { error: error.code, error_description: error.message, request_id: browser.requestId },
    {
      status,
      headers: {
        ...CORS_RESPONSE,
        ...(status === 401 && { 'www-authenticate': 'Basic realm="Limen"' }),
        ...((status === 429 || status === 503) && { 'retry-after': '2' }),
      },
    },
  )
}

async function bodyOf(request: WebRequest): Promise<string> {
  const body = await request.text()
  if (body === '') throw new OAuthError('invalid_request', NO_BODY)
  return body
}

/** The query does not count, since it ends up in logs. */
async function fromClient(request: WebRequest, services: WebServices) {
  const { site, headers } = request
  if (!services.config.programmatic_device_login && site.mcpRoutes.length === 0) throw off(DEVICE_LOGIN_OFF)
  const body = await bodyOf(request)
  if (!request.isForm) {
    throw new OAuthError('invalid_request', 'The body must be application/x-www-form-urlencoded.')
  }
  const params = new URLSearchParams(body)
  const { clients } = await services.oauth()
  return { site, params, clientId: clients.authenticate(site.origin, params, headers.get('authorization')) }
}

export const protectedResource = jsonEndpoint(({ site, path }) => {
  const metadata = resourceMetadata(site, path.slice(RESOURCE_METADATA_PATH.length))
  if (!metadata) throw off('No MCP server is at that path.')
  return metadata
})

export const authorizationServer = jsonEndpoint(({ site }, { config }) => {
  if (site.mcpRoutes.length === 0) throw off(NO_MCP_ROUTE)
  return serverMetadata(site, config)
})

export const register = jsonEndpoint(async (request, { config, oauth, clock }) => {
  if (request.site.mcpRoutes.length === 0) throw off(NO_MCP_ROUTE)
  if (!config.flags.mcp_dynamic_client_registration) {
    throw off('Registration is turned off by runtime_flags.mcp_dynamic_client_registration.')
  }
  const json = parseJson(await bodyOf(request))
  return (await oauth()).clients.register(request.site.origin, json, clock())
}, 201)

export const token = jsonEndpoint(async (request, services) =>
  grantTokens({ ...services, ...(await services.oauth()) }, await fromClient(request, services)),
)

/** RFC 7009, by which a token that is not known is no error. */
export const revoke = jsonEndpoint(async (request, services) => {
  const { params, clientId } = await fromClient(request, services)
  await services.programmatic.revokeByToken(required(params, 'token'), digest(clientId))
  return {}
})

export const deviceAuthorization = jsonEndpoint(async (request, services) => {
  if (!services.config.programmatic_device_login) throw off(DEVICE_LOGIN_OFF)
  const { site, params, clientId } = await fromClient(request, services)
  if (clientId !== CLI_CLIENT_ID) {
    throw new OAuthError('unauthorized_client', `client_id must be ${CLI_CLIENT_ID}.`)
  }
  const query = new URLSearchParams(
    [...params].filter(([name]) => name === PATH_PARAM || name === PROVIDER_PARAM),
  )
  const wishes = query.toString()
  if (wishes.length > MAX_WISHES_LENGTH) {
    throw new OAuthError('invalid_request', `${PATH_PARAM} is too long. Send a shorter path.`)
  }
  if (scriptWishes({ query, site }, services).clients.length === 0) {
    throw new OAuthError('invalid_request', 'No such identity provider is configured for this host.')
  }
  const started = await (await services.oauth()).deviceCodes.start({
    origin: site.origin,
    wishes,
    ip: request.browser.ip,
  })
  const page = site.origin + DEVICE_PAGE_PATH
  return {
    ...started,
    verification_uri: page,
    verification_uri_complete: `${page}?user_code=${started.user_code}`,
  }
})
