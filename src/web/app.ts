// `web` serves the paths that are Limen's own on every host, such as `/.pomerium/`. Envoy sends them to the HTTP
// service, or else a check runs this same app in process. An endpoint reads the request and draws the answer; the
// rules are in `login`, `identity` and `oauth`.

import { Hono } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import { errorFields, ProviderSetupError, UnavailableError } from '../common/errors.ts'
import type { ClientInfo } from '../http/client.ts'
import { MAX_OWN_BODY_BYTES } from '../http/envoy-contract.ts'
import {
  DEVICE_AUTHORIZATION_PATH,
  DEVICE_PAGE_PATH,
  MCP_PATHS,
  RESOURCE_METADATA_PATH,
  REVOCATION_PATH,
  SERVER_METADATA_PATH,
  TOKEN_PATH,
} from '../http/oauth-paths.ts'
import { hostKey } from '../http/origin.ts'
import { ACCOUNT_PATH, WEBAUTHN_PATH } from '../http/own-paths.ts'
import { NOT_SET_UP, type Refusal } from '../http/refusal.ts'
import { type Reply, ROBOTS_REPLY } from '../http/reply.ts'
import { ThrottledError } from '../http/throttle.ts'
import type { Principal } from '../identity/principal.ts'
import { CALLBACK_PATH } from '../login/hand-over.ts'
import { ownCallbackPath } from '../login/hosts.ts'
import { LOGIN_PATH } from '../login/link.ts'
import { LONG_LINK_PATH } from '../login/long-link.ts'
import { RESUME_PATH } from '../login/restart.ts'
import { SIGNED_OUT_PATH } from '../login/sign-out.ts'
import { SIGN_OUT_PATH } from '../login/sign-out-ticket.ts'
import { ADDITIONAL_SITE_PATH, SIGN_IN_PATH } from '../login/start.ts'
import type { Site } from '../routing/site.ts'
import { dashboard, revokeOwn } from './endpoints/dashboard.ts'
import { deviceEnrolled } from './endpoints/device-enrolled.ts'
import { jwks } from './endpoints/jwks.ts'
import { jwt } from './endpoints/jwt.ts'
import {
  additionalSite,
  backToChooser,
  callback,
  login,
  oauthCallback,
  resume,
  signIn,
} from './endpoints/login.ts'
import { refresh } from './endpoints/refresh.ts'
import { routesApi, routesPortal } from './endpoints/routes.ts'
import { scriptLogin } from './endpoints/script-login.ts'
import { logoutFromProvider, signedOut, signOut } from './endpoints/sign-out.ts'
import { claims, user } from './endpoints/user.ts'
import { webauthn } from './endpoints/webauthn.ts'
import { wellKnown } from './endpoints/well-known.ts'
import { REVOKE_PATH } from './pages/access.ts'
import { errorPage } from './pages/error.ts'
import { providerLabel } from './pages/format.ts'
import { csrfToken, WebRequest } from './request.ts'
import { pageReply, plainText, problem, redirect, toResponse } from './responses.ts'
import type { WebServices } from './services.ts'

const GET = ['GET', 'HEAD']
/** For steps that spend something, which a link preview's HEAD must not do. */
const GET_ONLY = ['GET']
const GET_POST = ['GET', 'POST']
const CORS_POST = ['POST', 'OPTIONS']

type Endpoint = [
  path: string,
  methods: string[],
  handler: (request: WebRequest, services: WebServices) => Response | Promise<Response>,
]

/** OAuth's endpoints load on first use, since many configs have no use for them. */
const oauth =
  (
    name:
      | 'protectedResource'
      | 'authorizationServer'
      | 'register'
      | 'token'
      | 'revoke'
      | 'deviceAuthorization',
  ): Endpoint[2] =>
  async (...given) =>
    (await import('./endpoints/oauth.ts'))[name](...given)
const consent =
  (name: 'authorize' | 'device'): Endpoint[2] =>
  async (...given) =>
    (await import('./endpoints/consent.ts'))[name](...given)

const ENDPOINTS: Endpoint[] = [
  ['/.pomerium', GET, () => redirect(ACCOUNT_PATH, [], 301)],
  [ACCOUNT_PATH, GET, dashboard],
  ['/.pomerium/user', GET, user],
  ['/.pomerium/jwt', GET, jwt],
  ['/.pomerium/routes', GET, routesPortal],
  ['/.pomerium/api/v1/routes', GET, routesApi],
  ['/.pomerium/api/v1/claims', GET, claims],
  ['/.pomerium/api/v1/login', GET_ONLY, scriptLogin],
  ['/.pomerium/api/v1/refresh', GET_POST, refresh],
  [SIGN_IN_PATH, GET_ONLY, signIn],
  ['/.pomerium/oauth2/callback', GET_POST, oauthCallback],
  [ownCallbackPath(':name'), GET_POST, oauthCallback],
  [`${LONG_LINK_PATH}:id`, GET_ONLY, oauthCallback],
  [CALLBACK_PATH, GET_ONLY, callback],
  [LOGIN_PATH, GET_ONLY, login],
  [RESUME_PATH, GET_ONLY, resume],
  [ADDITIONAL_SITE_PATH, GET_ONLY, additionalSite],
  [SIGN_OUT_PATH, GET_POST, signOut],
  [SIGNED_OUT_PATH, GET, signedOut],
  ['/.pomerium/backchannel_logout', ['POST'], logoutFromProvider],
  [WEBAUTHN_PATH, GET_POST, webauthn],
  ['/.pomerium/device-enrolled', GET, deviceEnrolled],
  [REVOKE_PATH, ['POST'], revokeOwn],
  [DEVICE_AUTHORIZATION_PATH, CORS_POST, oauth('deviceAuthorization')],
  [DEVICE_PAGE_PATH, GET_POST, consent('device')],
  [TOKEN_PATH, CORS_POST, oauth('token')],
  [REVOCATION_PATH, CORS_POST, oauth('revoke')],
  [MCP_PATHS.authorize, GET_POST, consent('authorize')],
  [MCP_PATHS.token, CORS_POST, oauth('token')],
  [MCP_PATHS.register, CORS_POST, oauth('register')],
  [`${RESOURCE_METADATA_PATH}/*`, [...GET, 'OPTIONS'], oauth('protectedResource')],
  [SERVER_METADATA_PATH, [...GET, 'OPTIONS'], oauth('authorizationServer')],
  ['/.well-known/pomerium', [...GET, 'OPTIONS'], wellKnown],
  ['/.well-known/pomerium/', [...GET, 'OPTIONS'], wellKnown],
]

/** Served only on an authenticate host that has no app of its own. */
const AUTHENTICATE_HOST_ENDPOINTS: Endpoint[] = [
  ['/', GET, () => redirect(ACCOUNT_PATH)],
  ['/robots.txt', GET, () => toResponse(ROBOTS_REPLY)],
  ['/oauth2/callback', GET_POST, oauthCallback],
  ['/api/v1/refresh', GET_POST, refresh],
]

const SCRIPT_PATHS = [
  '/.pomerium/api/v1/login',
  '/.pomerium/api/v1/refresh',
  '/.pomerium/user',
  DEVICE_AUTHORIZATION_PATH,
  TOKEN_PATH,
]

export interface WebApp {
  fetch(request: Request, client: ClientInfo): Promise<Response>
  refusalPage(refusal: Refusal, principal?: Principal, returnTo?: string): Reply
}

export function createWebApp(services: WebServices): WebApp {
  const app = new Hono<{ Bindings: ClientInfo }>()
  const { branding } = services.config
  const refuse = (request: Request, { requestId }: ClientInfo, why: Parameters<typeof problem>[2]) =>
    problem(request, { requestId, branding }, why)
  const notFound = (request: Request, client: ClientInfo) =>
    refuse(request, client, {
      status: 404,
      message: 'There is nothing at this address. Check it for typing errors.',
    })

  const on = (
    path: string,
    methods: string[],
    handler: (request: Request, client: ClientInfo) => Response | Promise<Response>,
  ) =>
    app.all(path, async ({ req, env }) => {
      if (methods.includes(req.method)) return handler(req.raw, env)
      const response = refuse(req.raw, env, {
        status: 405,
        message: `Use ${methods.join(' or ')} here.`,
      })
      response.headers.set('allow', methods.join(', '))
      return response
    })

  const tooLarge = { status: 413, message: 'The request body is past the limit of 64 KiB.' }
  app.use(
    bodyLimit({ maxSize: MAX_OWN_BODY_BYTES, onError: ({ req, env }) => refuse(req.raw, env, tooLarge) }),
  )
  for (const path of ['/ping', '/healthz']) {
    on(path, GET, () => (services.isDraining() ? plainText('Shutting down\n', 503) : plainText('OK\n')))
  }
  on('/.well-known/pomerium/jwks.json', [...GET, 'OPTIONS'], (request) => jwks(services, request))
  for (const endpoint of [...ENDPOINTS, ...AUTHENTICATE_HOST_ENDPOINTS]) {
    const [path, methods, handler] = endpoint
    on(path, methods, (request, client) => {
      const site =
        services.table.site(client.host) ?? (SCRIPT_PATHS.includes(path) ? gatewaySite(services) : undefined)
      const isServed = site && (site.isDedicatedAuthenticateHost || ENDPOINTS.includes(endpoint))
      return isServed
        ? handler(new WebRequest(services, request, client, site), services)
        : notFound(request, client)
    })
  }
  app.notFound(({ req, env }) => notFound(req.raw, env))
  app.onError((error, { req, env }) =>
    refuse(req.raw, env, { ...faultOf(error, env, services), action: backToChooser(new URL(req.url)) }),
  )

  return {
    async fetch(request, client) {
      const response = await app.fetch(request, client)
      if (!response.headers.has('cache-control')) response.headers.set('cache-control', 'no-store')
      response.headers.set('referrer-policy', 'no-referrer')
      response.headers.set('x-content-type-options', 'nosniff')
      return response
    },
    refusalPage(refusal, principal, returnTo) {
      const account = principal && {
        user: principal.user,
        providerLabel: providerLabel(services.config, principal.user),
        csrfToken: principal.session && csrfToken(services, principal.session),
        returnTo,
      }
      return pageReply(errorPage(refusal, { account }), refusal.status, branding, refusal.challenge)
    },
  }
}

/** A tunnel's client may dial any name that leads here, by `--pomerium-url`. The authenticate host then stands in. */
function gatewaySite({ config, table }: WebServices): Site | undefined {
  const url = config.authenticate_service_url
  return url && table.hasTunnels ? table.site(hostKey(url)) : undefined
}

function faultOf(error: Error, { requestId }: ClientInfo, { log }: WebServices) {
  if (error instanceof ThrottledError) return { status: 429, message: error.message }
  log.error({ request_id: requestId, ...errorFields(error) }, 'a request to a reserved path failed')
  if (error instanceof ProviderSetupError) return { status: 500, message: NOT_SET_UP }
  if (!(error instanceof UnavailableError)) {
    return {
      status: 500,
      message: 'Something went wrong. If it happens again, send the request ID to your administrator.',
    }
  }
  const what = error.dependency === 'store' ? 'The session store' : 'The identity provider'
  return { status: 503, message: `${what} is unavailable just now. Reload this page in a moment.` }
}
