import { describeError, UnavailableError } from '../../common/errors.ts'
import { CHALLENGE } from '../../http/refusal.ts'
import type { WebRequest } from '../request.ts'
import type { WebServices } from '../services.ts'

/** Trades a refresh token for a new pair. Old clients save the body as it is, so it has exactly two keys. */
export async function refresh(
  { credentials, browser }: WebRequest,
  { programmatic, log }: WebServices,
): Promise<Response> {
  const failure = (status: number, error: string, description: string, headers: Record<string, string>) =>
    Response.json({ error, description, request_id: browser.requestId }, { status, headers })
  try {
    const pair = credentials.token && (await programmatic.rotate(credentials.token))
    if (pair) return Response.json({ jwt: pair.jwt, refresh_token: pair.refresh_token })
  } catch (error) {
    if (!(error instanceof UnavailableError)) throw error
    log.warn({ request_id: browser.requestId, error: describeError(error) }, 'a token could not be refreshed')
    const description = `The ${error.dependency} is unavailable. The refresh token is still good; try again.`
    return failure(503, 'Service Unavailable', description, { 'retry-after': '2' })
  }
  const description = 'Send a live refresh token as "Authorization: Pomerium <token>", or sign in again.'
  return failure(401, 'Unauthenticated', description, { 'www-authenticate': CHALLENGE })
}
