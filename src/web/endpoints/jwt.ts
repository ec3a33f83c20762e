import type { Visit } from '../visit.ts'

export async function jwt(visit: Visit): Promise<Response> {
  const { config, identity } = visit.services
  if (!config.flags.pomerium_jwt_endpoint) {
    return visit.problem(
      404,
      'This endpoint is off. Use /.pomerium/user, or set runtime_flags.pomerium_jwt_endpoint.',
    )
  }
  const principal = await visit.principal()
  if (!principal) return visit.askForLogin()
  const { host, mainRoute } = visit.site
  return new Response(identity.assertions.sign(identity.assertions.claims(principal, host, mainRoute)), {
    headers: {
      'content-type': 'application/jwt',
      deprecation: 'true',
      link: '</.pomerium/user>; rel="successor-version"',
    },
  })
}
