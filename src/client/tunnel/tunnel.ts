// Opens tunnels to one target, signing in or refreshing as needed, and copies bytes through them.

import type { Duplex, Readable, Writable } from 'node:stream'
import { SECOND_MS } from '../../common/clock.ts'
import { SetupError } from '../../common/errors.ts'
import { jsonFields } from '../../common/objects.ts'
import { WEBAUTHN_PATH } from '../../http/own-paths.ts'
import type { Credential } from '../credential-files.ts'
import { type HostLogin, timesOf } from '../host-login.ts'
import { unreachable } from '../server-api.ts'
import { connect, type Dialled, type Outcome } from './connect.ts'

/** Pomerium answers a CONNECT without a token with a redirect. */
const NEEDS_LOGIN = [301, 302, 307, 308, 401]
/** Over HTTP/1.1, passing on the end of the input ends the output too. So that waits until the output has paused. */
const QUIET_MS = SECOND_MS

export type OpenTunnel = Extract<Outcome, { kind: 'open' }>

/** A tunnel ends when its token expires, so it starts with one that has most of its life left. */
function isYoung({ jwt, refresh_token }: Credential): boolean {
  const { iat = 0, exp = Infinity } = timesOf(jwt)
  const leftSeconds = exp - Date.now() / SECOND_MS
  return refresh_token ? leftSeconds > 0.9 * (exp - iat) : leftSeconds > 0
}

/** `login` is a service account's token, or else the user's login. */
export async function openTunnel(
  dialled: Dialled,
  target: string,
  login: HostLogin | string,
): Promise<OpenTunnel> {
  const attempt = (token: string | undefined) =>
    connect(dialled, target, {
      accept: 'application/json',
      'user-agent': 'limen',
      ...(token && { authorization: `Pomerium ${token}` }),
    }).catch((error) => {
      const fix =
        'Check the address and your connection. If Limen is on another host or port, give --pomerium-url.'
      throw unreachable(dialled.url.origin, error, fix)
    })

  let outcome: Outcome
  if (typeof login === 'string') outcome = await attempt(login)
  else {
    // A public tunnel needs no login, so the first try goes without one.
    const credential = login.file.read() && (await login.current(isYoung))
    outcome = await attempt(credential?.jwt)
    if (outcome.kind === 'refused' && NEEDS_LOGIN.includes(outcome.status)) {
      outcome = await attempt((await login.renew(credential, { wasRefused: true })).jwt)
    }
  }
  if (outcome.kind === 'open') return outcome
  if (outcome.status === 401 && typeof login === 'string') {
    const fix = 'Its token is wrong, revoked or expired. See "limen service-accounts list".'
    throw new SetupError(`The tunnel to ${target} was refused with 401 for the service account.`, fix)
  }
  throw refusalOf(outcome, target, dialled.url)
}

function refusalOf(
  { status, body }: Extract<Outcome, { kind: 'refused' }>,
  target: string,
  { origin }: URL,
): SetupError {
  const { message, request_id: id, login_url: link } = jsonFields(body)
  const cause = `The tunnel to ${target} was refused with ${status}${id ? ` (request ID ${id})` : ''}.`
  if (status === 404) {
    return new SetupError(cause, 'No route has that target. See /.pomerium/routes for yours.')
  }
  if (status === 403) {
    return new SetupError(cause, 'If you should have access, send the request ID to your administrator.')
  }
  const needsDevice = String(link).includes(WEBAUTHN_PATH)
  if (needsDevice) return new SetupError(cause, `Verify your device at ${link}`)
  const isOtherHost = status === 401 && typeof link === 'string' && URL.parse(link)?.origin !== origin
  const dialIt = `Your login at ${origin} does not count there. Dial ${URL.parse(String(link))?.origin}, by --pomerium-url.`
  return new SetupError(cause, isOtherHost ? dialIt : String(message ?? 'Try again.'))
}

/** Copies both ways until both have ended. Each end is passed on by itself. Gives `false` if the far side cut it. */
export function splice(
  input: Readable,
  output: Writable,
  { stream, keepsHalfClose }: OpenTunnel,
): Promise<boolean> {
  input.pipe(stream, { end: keepsHalfClose })
  stream.pipe(output)
  if (!keepsHalfClose) input.once('end', () => endWhenQuiet(stream))
  let hasLocalLeft = false
  for (const local of new Set([input, output])) {
    local.on('error', () => {
      hasLocalLeft = true
      stream.destroy()
    })
  }
  return new Promise((resolve) => {
    stream.once('close', () => {
      input.unpipe(stream)
      resolve(hasLocalLeft || (stream.readableEnded && !stream.errored))
    })
  })
}

function endWhenQuiet(stream: Duplex): void {
  const timer = setTimeout(() => (stream.isPaused() ? timer.refresh() : stream.end()), QUIET_MS)
  stream.on('data', () => timer.refresh()).once('close', () => clearTimeout(timer))
}
