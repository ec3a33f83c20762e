import { DEVICE_AUTHORIZATION_PATH, REVOCATION_PATH, TOKEN_PATH } from '../../http/oauth-paths.ts'
import { redirectUriOf } from '../../login/hosts.ts'
import { SIGN_OUT_PATH } from '../../login/sign-out-ticket.ts'
import type { WebRequest } from '../request.ts'
import type { WebServices } from '../services.ts'
import { OPEN_CORS } from './jwks.ts'

export function wellKnown({ site: { origin } }: WebRequest, { config, table }: WebServices): Response {
  const authenticateOrigin = table.authenticateOriginFor(origin)
  const isDedicatedAuthenticateHost = config.dedicatedAuthenticateHost !== undefined
  const document = {
    issuer: `${origin}/`,
    authentication_callback_endpoint: redirectUriOf({
      origin: authenticateOrigin,
      isDedicatedAuthenticateHost,
    }),
    jwks_uri: `${origin}/.well-known/pomerium/jwks.json`,
    frontchannel_logout_uri: origin + SIGN_OUT_PATH,
    backchannel_logout_uri: `${origin}/.pomerium/backchannel_logout`,
    api_refresh_endpoint: isDedicatedAuthenticateHost
      ? `${authenticateOrigin}/api/v1/refresh`
      : `${origin}/.pomerium/api/v1/refresh`,
    ...(config.programmatic_device_login && {
      device_authorization_endpoint: origin + DEVICE_AUTHORIZATION_PATH,
      token_endpoint: origin + TOKEN_PATH,
      revocation_endpoint: origin + REVOCATION_PATH,
    }),
  }
  return Response.json(document, { headers: OPEN_CORS })
}
