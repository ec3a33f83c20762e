import { accountPath } from '../../http/own-paths.ts'
import type { Session } from '../../identity/sessions/session.ts'
import { CHAIN_OR_SESSION_ID } from '../../identity/tokens/programmatic.ts'
import { userIdOf } from '../../identity/user.ts'
import { type Access, SHOW_ALL_PARAM } from '../pages/access.ts'
import { dashboardPage } from '../pages/dashboard.ts'
import { NO_CSRF_TOKEN, TO_ACCOUNT } from '../pages/error.ts'
import { providerLabel } from '../pages/format.ts'
import type { WebRequest } from '../request.ts'
import { redirect } from '../responses.ts'
import type { WebServices } from '../services.ts'

/** Each one is a read of the store. */
const MAX_LISTED_SESSIONS = 2000

export async function dashboard(request: WebRequest, services: WebServices): Promise<Response> {
  const { devices, sessions, config, clock } = services
  const principal = await request.principal()
  if (!principal) return request.askForLogin()
  const { user, session } = principal
  const held = request.credentials.token ? [] : await request.sessions()
  const otherAccounts = held
    .filter(({ provider }) => provider !== session?.provider)
    .map((other) => {
      const otherUser = sessions.userOf(other)
      const href = accountPath(other.idpId)
      return { user: otherUser, providerLabel: providerLabel(config, otherUser), href }
    })
  return request.page(
    dashboardPage({
      user,
      session,
      providerLabel: providerLabel(config, user),
      otherAccounts,
      devices: session ? await devices.list(user.id) : [],
      access:
        session && !request.credentials.token
          ? await accessOf(services, session, request.query.has(SHOW_ALL_PARAM))
          : undefined,
      csrfToken: request.csrfToken(session),
      hasPortal: config.flags.routes_portal,
      nowMs: clock(),
    }),
  )
}

async function accessOf(
  { sessions, programmatic, clock }: WebServices,
  own: Session,
  showsAll: boolean,
): Promise<Access> {
  const access: Access = { sessions: [], chains: programmatic.list(own), showsAll }
  let count = 0
  for await (const session of sessions.ofSameUser(own)) {
    if (session.id === own.id) continue
    if (clock() < session.expiresAtMs) access.sessions.push(session)
    access.chains.push(...programmatic.list(session))
    if (++count === MAX_LISTED_SESSIONS) break
  }
  access.sessions.sort((a, b) => b.createdAtMs - a.createdAtMs)
  access.chains.sort((a, b) => b.startedAtMs - a.startedAtMs)
  return access
}

/** Ends one of the user's own sessions, or one chain in it. What is gone already needs no error. */
export async function revokeOwn(
  request: WebRequest,
  { sessions, programmatic }: WebServices,
): Promise<Response> {
  const own = request.credentials.token ? undefined : (await request.principal())?.session
  if (!own) return request.askForLogin()
  if (!request.hasCsrfToken(own, request.query)) {
    return request.problem(403, NO_CSRF_TOKEN, TO_ACCOUNT)
  }
  const [, sessionId, chainId] = CHAIN_OR_SESSION_ID.exec(request.query.get('id') ?? '') ?? []
  const session = sessionId && (await sessions.get(sessionId, true))
  if (session && userIdOf(session) === userIdOf(own)) {
    await (chainId
      ? programmatic.revoke(session.id, chainId, 'user')
      : sessions.end(session, 'session_revoked', 'user'))
  }
  return redirect(`${accountPath(own.idpId)}#access`, [], 303)
}
