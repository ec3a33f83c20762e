import { WEBAUTHN_PATH } from '../http/own-paths.ts'
import type { Check } from './check.ts'

/** Where the caller proves a device of that type. On a host with several providers, it names the caller's. */
export function deviceLink({ site, principal }: Check, type: string, returnTo?: string): string {
  const idpId = site.clientIds.size > 1 && principal?.session?.idpId
  const query = new URLSearchParams({
    pomerium_device_type: type,
    ...(idpId && { pomerium_idp_id: idpId }),
    ...(returnTo && { pomerium_redirect_uri: returnTo }),
  })
  return `${site.origin}${WEBAUTHN_PATH}?${query}`
}
