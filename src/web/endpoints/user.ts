import type { Visit } from '../visit.ts'

export async function user(visit: Visit): Promise<Response> {
  const principal = await visit.principal()
  if (!principal) return visit.askForLogin()
  return Response.json(visit.services.identity.assertions.identityClaims(principal, visit.site.mainRoute))
}
