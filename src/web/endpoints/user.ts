import { isRecord } from '../../common/objects.ts'
import { PROVIDER_PARAM } from '../../http/own-paths.ts'
import { meetsStepUp, stepUpChallenge } from '../../http/step-up.ts'
import { mayBeCredential } from '../../identity/user.ts'
import { scriptWishes } from '../../login/script-wishes.ts'
import type { WebRequest } from '../request.ts'
import type { WebServices } from '../services.ts'

/** A script may name the path that it is about to call, to learn whether its login will do there. */
export async function user(request: WebRequest, services: WebServices): Promise<Response> {
  const { assertions, clock } = services
  const principal = await request.principal()
  if (!principal) return request.askForLogin()
  const { session, authentication } = principal
  const { clients, stepUp, isForRoute } = scriptWishes(request, services)
  const namesProvider = !!request.query.get(PROVIDER_PARAM)
  if (session && (isForRoute || namesProvider) && !clients.some(({ id }) => id === session.idpId)) {
    return request.unauthenticated({ message: 'That needs a login with another provider or client.' })
  }
  if (session && isForRoute && stepUp && !meetsStepUp(stepUp, authentication, clock())) {
    const message = 'That needs a more recent or a stronger login.'
    return request.unauthenticated({ message, challenge: stepUpChallenge(stepUp) })
  }
  return Response.json(assertions.identityClaims(principal, request.site.mainRoute))
}

/** The caller's claims as the provider sent them, for `limen doctor --login`. The account page shows the same. */
export async function claims(request: WebRequest): Promise<Response> {
  const session = (await request.principal())?.session
  if (!session) return request.askForLogin()
  const shown = (value: unknown, name: string): unknown => {
    if (!isRecord(value)) return mayBeCredential(name, [value]) ? '(hidden)' : value
    return Object.fromEntries(
      Object.entries(value).map(([key, inner]) => [key, shown(inner, name ? `${name}.${key}` : key)]),
    )
  }
  return Response.json({ idp_id: session.idpId, claims: shown(session.claims, '') })
}
