import { dashboardPage } from '../pages/dashboard.ts'
import type { Visit } from '../visit.ts'

export async function dashboard(visit: Visit): Promise<Response> {
  const { identity, config, clock } = visit.services
  const principal = await visit.principal()
  if (!principal) return visit.askForLogin()
  const { user, session } = principal
  return visit.page(
    dashboardPage({
      user,
      session,
      devices: session ? await identity.devices.list(user.id) : [],
      csrfToken: visit.csrfToken(session),
      hasPortal: config.flags.routes_portal,
      nowMs: clock(),
    }),
  )
}
