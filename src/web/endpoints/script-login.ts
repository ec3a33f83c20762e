import { PROVIDER_PARAM } from '../../http/own-paths.ts'
import { NO_PROVIDER } from '../../http/refusal.ts'
import { withAnyOf } from '../../login/login-request.ts'
import { scriptWishes } from '../../login/script-wishes.ts'
import { scriptLoginUrl } from '../../login/start.ts'
import { isLoopbackApp, tokenTarget } from '../../routing/redirects.ts'
import type { WebRequest } from '../request.ts'
import { plainText } from '../responses.ts'
import type { WebServices } from '../services.ts'

/** Gives a script the URL at which its user signs in. The tokens then go to the script's listener. */
export function scriptLogin(request: WebRequest, services: WebServices): Response {
  const { query, site } = request
  const wanted = query.get('pomerium_redirect_uri') ?? query.get('redirect_uri')
  if (!wanted) {
    return plainText(
      'pomerium_redirect_uri is missing. Set it to your listener, such as http://localhost:8000/.\n',
      400,
    )
  }
  const returnTo = tokenTarget(wanted, services.config.programmatic_redirect_domain_whitelist)
  if (!returnTo) {
    return plainText(
      'pomerium_redirect_uri is not allowed. It must be an http or https URL on a host in ' +
        'programmatic_redirect_domain_whitelist, which by default is localhost.\n',
      400,
    )
  }
  if (isLoopbackApp(services.table, returnTo)) {
    return plainText(
      'pomerium_redirect_uri is an app behind Limen, which must not get tokens. Listen on another port.\n',
      400,
    )
  }
  const { clients, stepUp } = scriptWishes(request, services)
  if (clients.length === 0 && query.get(PROVIDER_PARAM)) {
    return plainText(`${PROVIDER_PARAM} names no provider that this route accepts.\n`, 422)
  }
  if (clients.length === 0) {
    return plainText(`${NO_PROVIDER}\n`, 404)
  }
  return plainText(scriptLoginUrl(services, site.origin, { returnTo, ...withAnyOf(clients), stepUp }))
}
