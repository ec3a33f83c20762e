import { unescape as percentDecode } from 'node:querystring'
import { signedOutPage } from '../pages/sign-out.ts'
import { redirect } from '../responses.ts'
import type { Visit } from '../visit.ts'

export async function signedOut(visit: Visit): Promise<Response> {
  const { identity, config } = visit.services
  const { afterSignOut } = identity.cookies
  const waiting = visit.credentials.cookies.ours.find(({ name }) => name === afterSignOut)
  const params = new URLSearchParams({ pomerium_redirect_uri: percentDecode(waiting?.value ?? '') })
  const target = visit.returnTarget(params, config.signout_redirect_url)
  if (target) return redirect(target, [identity.cookies.clear(visit.site.origin, afterSignOut)])
  return visit.page(signedOutPage())
}
