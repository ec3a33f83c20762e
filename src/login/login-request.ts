// What a login is for. It travels from host to host in signed URLs, so that nobody can change it on the way.

import type { IdpClient } from '../config/config.ts'
import { type StepUp, stepUpFromParams, stepUpParams } from '../http/step-up.ts'
import type { LoginServices } from './login.ts'

export interface LoginRequest {
  /** Where the browser ends up, exactly as it was asked for. */
  returnTo: string
  /** The OAuth client to sign in with. */
  idpId: string
  /** Other providers' clients that would do as well, until the user has chosen. */
  otherIdpIds?: string[] | undefined
  stepUp?: StepUp | undefined
  /** For a script: a random id, which is spent at the end so that its login URL is good for one login. */
  programmaticId?: string | undefined
  /** For a browser: the origin that gets the session cookie. */
  site?: string | undefined
  /** The digest of the browser's login cookie at `site`. See binding.ts. */
  binding?: string | undefined
  /** The origins of the route's `depends_on` hosts, which get their cookies after `site`. */
  additionalSites?: string[] | undefined
  /** On a `depends_on` host: the first host's session, which this login joins if the same user signs in. */
  sharedSessionId?: string | undefined
  /** Has the provider ask which account to use. */
  chooseAccount?: boolean | undefined
  /** When this login took the place of a stale one. See restart.ts. */
  restartedAtMs?: number | undefined
}

/** For a login with any of these clients. */
export function withAnyOf(clients: readonly IdpClient[]): Pick<LoginRequest, 'idpId' | 'otherIdpIds'> {
  const [idpId = '', ...others] = clients.map(({ id }) => id)
  return { idpId, otherIdpIds: others.length > 0 ? others : undefined }
}

export const idpIdsOf = ({ idpId, otherIdpIds = [] }: LoginRequest): string[] => [idpId, ...otherIdpIds]

type Signing = Pick<LoginServices, 'urls' | 'clock'>

/** `endpoint` is an origin and a path. */
export function signLoginUrl(
  { urls, clock }: Signing,
  endpoint: string,
  login: LoginRequest,
  moreParams: Record<string, string> = {},
): string {
  const params = {
    pomerium_redirect_uri: login.returnTo,
    pomerium_idp_id: login.idpId,
    pomerium_programmatic: login.programmaticId && 'true',
    pomerium_additional_hosts: login.additionalSites?.join(','),
    limen_other_idp_ids: login.otherIdpIds?.join(','),
    ...stepUpParams(login.stepUp),
    limen_login_id: login.programmaticId,
    limen_site: login.site,
    limen_binding: login.binding,
    limen_shared_session: login.sharedSessionId,
    limen_choose_account: login.chooseAccount ? 'true' : undefined,
    limen_restarted: login.restartedAtMs?.toString(),
    ...moreParams,
  }
  return urls.sign(endpoint, params, clock())
}

/** Gives nothing unless Limen signed this very URL. An expired one still says which login to start again. */
export function verifyLoginUrl(
  { urls, clock }: Signing,
  endpoint: string,
  params: URLSearchParams,
): { login: LoginRequest; isExpired: boolean } | undefined {
  const signature = urls.verify(endpoint, params, clock())
  if (signature === 'invalid') return undefined
  const login = {
    returnTo: params.get('pomerium_redirect_uri') ?? '',
    idpId: params.get('pomerium_idp_id') ?? '',
    otherIdpIds: params.get('limen_other_idp_ids')?.split(','),
    stepUp: stepUpFromParams(params),
    additionalSites: params.get('pomerium_additional_hosts')?.split(','),
    programmaticId: params.get('limen_login_id') ?? undefined,
    site: params.get('limen_site') ?? undefined,
    binding: params.get('limen_binding') ?? undefined,
    sharedSessionId: params.get('limen_shared_session') ?? undefined,
    chooseAccount: params.has('limen_choose_account') || undefined,
    restartedAtMs: Number(params.get('limen_restarted')) || undefined,
  }
  return { login, isExpired: signature === 'expired' }
}
