import { parseJson } from '../../common/objects.ts'
import { preferredFormat } from '../../http/accept.ts'
import { accountPath } from '../../http/own-paths.ts'
import type { Session } from '../../identity/sessions/session.ts'
import { userIdOf } from '../../identity/user.ts'
import { isDeviceType } from '../../policy/criteria/device.ts'
import { CREDENTIAL_HEADER, webauthnPage } from '../pages/devices.ts'
import { TO_ACCOUNT } from '../pages/error.ts'
import type { WebRequest } from '../request.ts'
import { redirect } from '../responses.ts'
import type { WebServices } from '../services.ts'

/** GET gives the challenges. POST registers, verifies or removes a device. */
export async function webauthn(request: WebRequest, services: WebServices): Promise<Response> {
  const session = (await request.principal())?.session
  if (!session) return request.askForLogin()
  const params = await request.params()
  const isPost = request.method === 'POST'
  if (isPost && !request.hasCsrfToken(session, params)) {
    return request.problem(403, 'This request has no valid CSRF token. Reload the page, then try again.')
  }
  const action = params.get('action')
  if (isPost && action === 'unregister') {
    return remove(request, services, session, params.get('pomerium_device_credential_id') ?? '')
  }

  const type = params.get('pomerium_device_type') || 'any'
  const target = request.returnTarget(params)
  if (!isDeviceType(type) || (params.has('pomerium_redirect_uri') && !target)) {
    return request.problem(
      400,
      'The device type or the return address in this link is not valid. Open the app again.',
    )
  }
  const { Ceremony } = await import('../../identity/devices/webauthn.ts')
  const ceremony = new Ceremony(services, { session, type, origin: request.site.origin })
  if (!isPost) {
    const challenges = { ...(await ceremony.options()), csrfToken: request.csrfToken(session) }
    if (preferredFormat(request.headers.get('accept')) === 'json') return Response.json(challenges)
    return request.page(webauthnPage({ type, target, idpId: session.idpId, challenges }))
  }

  if (action !== 'register' && action !== 'authenticate') {
    return request.problem(404, 'The action must be register, authenticate or unregister.')
  }
  // Limen's pages use the header, since Envoy may not pass the body on.
  const inHeader = request.headers.get(CREDENTIAL_HEADER)
  const answer = parseJson(inHeader ?? params.get(`${action}_response`) ?? '')
  const outcome = await (action === 'register'
    ? ceremony.register(answer, labelOf(request))
    : ceremony.authenticate(answer))
  if (!outcome.ok) return request.problem(400, `The device was not accepted: ${outcome.reason}.`)
  const onward = [...params].filter(([name]) => name === 'pomerium_idp_id')
  if (target) onward.push(['pomerium_redirect_uri', target])
  const location = `/.pomerium/device-enrolled${onward.length > 0 ? `?${new URLSearchParams(onward)}` : ''}`
  return inHeader ? Response.json({ location }) : redirect(location)
}

async function remove(
  request: WebRequest,
  { devices }: WebServices,
  session: Session,
  id: string,
): Promise<Response> {
  const removed = await devices.remove({ userId: userIdOf(session), id })
  if (removed) return redirect(accountPath(session.idpId))
  return request.problem(404, 'You have no such device.', TO_ACCOUNT)
}

const BROWSERS = { Edge: /Edg\//, Firefox: /Firefox\/|FxiOS/, Chrome: /Chrome\/|CriOS/, Safari: /Safari\// }
const SYSTEMS = {
  Android: /Android/,
  iOS: /iPhone|iPad/,
  Windows: /Windows/,
  macOS: /Mac OS/,
  ChromeOS: /CrOS/,
  Linux: /Linux/,
}

function labelOf({ headers }: WebRequest): string {
  const find = (known: Record<string, RegExp>) =>
    Object.entries(known).find(([, pattern]) => pattern.test(headers.get('user-agent') ?? ''))?.[0]
  return [find(BROWSERS), find(SYSTEMS)].filter(Boolean).join(' on ') || 'Device'
}
