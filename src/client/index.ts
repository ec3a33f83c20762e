// `client` signs a script in to an app behind Limen, for `limen login` and as a library. Start with `createClient`
// below. `browser-login.ts` receives the tokens from the browser, and `device-login.ts`
// by a code. `credential-files.ts` keeps them on disk, and
// `server-api.ts` calls Limen's endpoints. `host-login.ts` joins those, and `tunnel/` is for `limen tcp`.

import { SECOND_MS } from '../common/clock.ts'
import { TOKEN_HEADER } from '../http/own-paths.ts'
import { STEP_UP_ERROR } from '../http/step-up.ts'
import { openInBrowser } from './browser-login.ts'
import type { Credential } from './credential-files.ts'
import { printCode, type ShowCode } from './device-login.ts'
import { HostLogin, timesOf } from './host-login.ts'
import { systemFetch } from './server-api.ts'

export type { DevicePrompt } from './device-login.ts'

export interface ClientOptions {
  /** Shows the user where to sign in. Default: prints the URL and opens the browser. */
  openBrowser?: ((url: string) => void | Promise<void>) | undefined
  /** Signs in by a code, for a machine with no browser. `true` prints the code, and a function shows it instead. */
  device?: boolean | ShowCode | undefined
  /** Default: `~/.config/limen/credentials`, which the `limen` command uses too. */
  credentialsDir?: string | undefined
  /** More authorities to trust, as PEM. */
  ca?: string | undefined
  /** The name of the login provider to use, where a route accepts several. Default: the user chooses. */
  provider?: string | undefined
  /** Sends the requests. With this, `ca` has no effect. */
  fetch?: typeof globalThis.fetch | undefined
}

export interface Token {
  /** Goes in `Authorization: Pomerium <jwt>`. */
  jwt: string
  expiresAt: Date | undefined
}

export interface Client {
  /** Like the standard `fetch`, but signs in and refreshes as needed. */
  fetch: typeof globalThis.fetch
  /** A token that the server accepts now for this URL, after a refresh, a login or a step-up if need be. */
  token(url: string | URL): Promise<Token>
  /** Signs in anew, whatever is stored. */
  login(url: string | URL): Promise<Token>
  /** Ends the session at the server and forgets it. Says whether there was one to forget. */
  logout(url: string | URL): Promise<boolean>
}

function toToken({ jwt }: Credential): Token {
  const { exp } = timesOf(jwt)
  return { jwt, expiresAt: exp === undefined ? undefined : new Date(exp * SECOND_MS) }
}

export function createClient(options: ClientOptions = {}): Client {
  const { openBrowser = openInBrowser, fetch: send = systemFetch(options.ca) } = options

  function host(url: string | URL): HostLogin {
    const { origin, pathname: path } = new URL(url)
    const { credentialsDir, provider, device } = options
    const showCode = device === true ? printCode : device || undefined
    return new HostLogin(origin, { path, provider }, { openBrowser, showCode, credentialsDir, fetch: send })
  }

  function sendWith({ jwt }: Credential, request: Request): Promise<Response> {
    const headers = new Headers(request.headers)
    if (!headers.has('authorization')) {
      headers.set('authorization', `Pomerium ${jwt}`)
      return send(new Request(request, { headers }))
    }
    // On a redirect to another origin, fetch drops Authorization but would leak this header. So none is followed.
    headers.set(TOKEN_HEADER, jwt)
    return send(
      new Request(request, { headers, redirect: request.redirect === 'error' ? 'error' : 'manual' }),
    )
  }

  return {
    async fetch(input, init) {
      const request = new Request(input, init)
      const login = host(request.url)
      const credential = await login.current()
      const response = await sendWith(credential, request.clone())
      const challenge = response.status === 401 ? response.headers.get('www-authenticate') : null
      // An app's own 401 is passed on, since the app has already acted on the request. It may ask for a step-up too.
      const isLimens =
        challenge === 'Pomerium' ||
        (challenge?.includes(STEP_UP_ERROR) && (await login.isRefused(credential)))
      if (!isLimens) return response
      await response.body?.cancel()
      return sendWith(await login.renew(credential, { wasRefused: true }), request)
    },
    async token(url) {
      const login = host(url)
      const credential = await login.current()
      const wasRefused = await login.isRefused(credential)
      return toToken(wasRefused ? await login.renew(credential, { wasRefused }) : credential)
    },
    async login(url) {
      const login = host(url)
      return toToken(await login.file.locked(() => login.logIn()))
    },
    logout(url) {
      const { file, api } = host(url)
      return file.locked(async () => {
        const stored = file.read()
        // An expired token can't end its session, so it is refreshed first. Otherwise the session would live on.
        const wasRefused = stored && !(await api.signOut(stored.jwt))
        if (wasRefused && stored.refresh_token) {
          const refreshed = await api.refresh(stored.refresh_token)
          if (refreshed) await api.signOut(file.write(refreshed).jwt)
        }
        file.remove()
        return stored !== undefined
      })
    },
  }
}

/** A `fetch` that signs in and refreshes, with the default options. */
export const fetch: typeof globalThis.fetch = createClient().fetch
