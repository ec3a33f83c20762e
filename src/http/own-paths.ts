// The names that Limen's own pages, its checks and its client must agree on.

export const TOKEN_HEADER = 'x-pomerium-authorization'
/** The path that a script wants its token for, or a tunnel's target. Its route says which login that takes. */
export const PATH_PARAM = 'limen_path'
/** The name of the provider that a user or a script has picked. */
export const PROVIDER_PARAM = 'limen_provider'

export const ACCOUNT_PATH = '/.pomerium/'
export const WEBAUTHN_PATH = '/.pomerium/webauthn'

/** The account page of the browser's session with that OAuth client. It may hold several on one host. */
export const accountPath = (idpId: string): string => `${ACCOUNT_PATH}?pomerium_idp_id=${idpId}`
