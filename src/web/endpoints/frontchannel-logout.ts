import { signedOutPage } from '../pages/sign-out.ts'
import type { Visit } from '../visit.ts'

/** OpenID Connect Front-Channel Logout. The provider's iframe has no cookies, so `sid` is the whole proof. */
export async function frontChannelLogout(visit: Visit): Promise<Response> {
  const { identity, throttles } = visit.services
  const [issuer, sid] = [visit.query.get('iss'), visit.query.get('sid')]
  if (!issuer || !sid) return visit.problem(400, 'A front-channel logout needs both iss and sid.')

  const matching = await throttles.frontChannel.run(visit.caller.ip, async () => {
    const sessions = (await identity.sessions.findBy('sid', sid)).filter(
      ({ claims }) => claims.iss === issuer,
    )
    return sessions.length > 0 ? sessions : undefined
  })
  for (const session of matching ?? [])
    await identity.sessions.end(session, 'sign_out', 'front-channel logout')
  return visit.page({ ...signedOutPage(), frameable: true })
}
