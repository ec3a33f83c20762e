import { signedLogin } from '../login-steps.ts'
import { redirect } from '../responses.ts'
import type { Visit } from '../visit.ts'

/** On a `depends_on` host: starts this host's own login, which the authenticate host completes at once. */
export async function companion(visit: Visit): Promise<Response> {
  const signIn = await signedLogin(visit)
  if (signIn instanceof Response) return signIn
  const { location, setCookies } = visit.services.identity.signIns.begin(
    visit.query.get('limen_authenticator') ?? visit.authenticator,
    { ...signIn, site: visit.site.origin },
    visit.credentials.cookies.ours,
  )
  return redirect(location, setCookies)
}
