import { deviceEnrolledPage } from '../pages/devices.ts'
import { redirect } from '../responses.ts'
import type { Visit } from '../visit.ts'

export async function deviceEnrolled(visit: Visit): Promise<Response> {
  const session = (await visit.principal())?.session
  if (!session) return visit.askForLogin()
  const target = visit.returnTarget(visit.query)
  if (target) return redirect(target)
  const [latest] = await visit.services.identity.devices.provenIn(session)
  return visit.page(deviceEnrolledPage(latest))
}
