import type { KeyPurpose } from '../crypto/keys.ts'
import { tokenPrefix } from '../crypto/token.ts'
import { type RequestHeaders, runsScripts } from '../http/client.ts'
import type { Cookies, SplitCookies } from '../http/cookies.ts'
import { TOKEN_HEADER } from '../http/own-paths.ts'

const startOf = (purposes: readonly KeyPurpose[]) =>
  purposes.map(tokenPrefix).join('|').replaceAll('.', '\\.')

/** An OAuth client sends its token as a plain bearer, so that is known by its start. */
const OUR_BEARER = `Bearer\\s+(?:Pomerium-|(?=${startOf(['oauth-access', 'oauth-refresh'])}))`
const OUR_SCHEME = new RegExp(`^(?:Pomerium(?:\\s+|$)|${OUR_BEARER})`, 'i')
/** Envoy joins repeated Authorization lines with a comma. */
const OUR_SCHEME_AFTER_ANOTHER = new RegExp(`,\\s*(?:Pomerium\\s|${OUR_BEARER})`, 'i')
const BASIC = /(?:^|,)\s*Basic\s+([\w+/=-]+)/gi
const PURPOSES = [
  'programmatic',
  'service-account',
  'refresh',
  'oauth-access',
  'oauth-refresh',
  'session-cookie',
  'authenticate-cookie',
] as const
/** Any of Limen's tokens, as each must be kept from the app even if it opens nothing. */
const OUR_TOKEN = new RegExp(`(?:${startOf(PURPOSES)})[\\w.-]*`)
/** Takes the place of tokens that contradict each other. It never verifies, so the request has no principal. */
const CONFLICT = 'conflict'

export interface Credentials {
  /** Limen's token from a header. It outranks the cookies. */
  token: string | undefined
  /** The Authorization header is Limen's, and must not reach the upstream. */
  ownsAuthorization: boolean
  /** Any other bearer token. */
  bearer: string | undefined
  cookies: SplitCookies
}

export function readCredentials(headers: RequestHeaders, cookies: Cookies): Credentials {
  const authorization = headers.get('authorization')?.trim() ?? ''
  const scheme = OUR_SCHEME.exec(authorization)
  const repeated = OUR_SCHEME_AFTER_ANOTHER.test(authorization)
  const basic = tokenInBasic(authorization)
  // A browser keeps sending the password of a link that it once followed, which would let that link pick its user.
  const isBrowser = !!basic && (headers.get('sec-fetch-site') !== undefined || runsScripts(headers))
  const inScheme = repeated ? CONFLICT : scheme && authorization.slice(scheme[0].length)
  const standard = inScheme ?? (isBrowser ? undefined : basic)
  const custom = headers.get(TOKEN_HEADER)?.trim()
  const ownsAuthorization = repeated || scheme !== null || basic !== undefined
  const tokensDiffer = custom && standard && custom !== standard
  return {
    token: tokensDiffer ? CONFLICT : custom || standard || undefined,
    ownsAuthorization,
    bearer: ownsAuthorization ? undefined : /^Bearer\s+(.+)/is.exec(authorization)?.[1],
    cookies: cookies.split(headers.get('cookie')),
  }
}

/** Git can send a token only as a user name or password. Any other Basic header is the app's. */
function tokenInBasic(authorization: string): string | undefined {
  if (authorization === '') return undefined
  for (const [, encoded = ''] of authorization.matchAll(BASIC)) {
    const token = OUR_TOKEN.exec(Buffer.from(encoded, 'base64').toString('latin1'))?.[0]
    if (token) return authorization.includes(',') ? CONFLICT : token
  }
  return undefined
}

/** Old Pomerium clients put a token in the query. Limen does not accept it, but must not pass it to an app. */
export const hasSessionInQuery = (target: string): boolean => /[?&]pomerium_session(?:[=&]|$)/.test(target)
