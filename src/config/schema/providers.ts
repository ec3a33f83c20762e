// The keys of a login provider, at the top level or under `login_providers`, and those of a trusted issuer.

import { isLocalHost } from '../../common/hosts.ts'
import { asciiLowerCase } from '../../common/text.ts'
import { clientKey } from './client-key.ts'
import type { Fields } from './field.ts'
import { Invalid } from './invalid.ts'
import { shortName } from './names.ts'
import { httpUrl } from './network-types.ts'
import { boolean, choice, durationBetween, list, mapping, scalar, text } from './types.ts'

export const PRESET_NAMES = [
  'oidc',
  'apple',
  'auth0',
  'authelia',
  'authentik',
  'azure',
  'cognito',
  'dex',
  'github',
  'gitlab',
  'google',
  'keycloak',
  'okta',
  'onelogin',
  'ping',
  'zitadel',
] as const

export const IDP_SETTINGS = {
  idp_provider: { type: choice(PRESET_NAMES), doc: 'The [preset](providers.md#presets) for your provider.' },
  idp_provider_url: { type: httpUrl, doc: "The provider's issuer URL." },
  idp_discovery_url: {
    type: httpUrl,
    doc: 'Where to fetch the discovery document, if not under the issuer.',
  },
  idp_client_id: { type: text, doc: 'The OAuth client id.' },
  idp_client_secret: {
    type: text,
    file: true,
    doc: 'The OAuth client secret. Without it or an assertion, Limen is a public client.',
  },
  idp_client_assertion_key: {
    type: clientKey,
    file: true,
    doc: 'A private key that [takes the place of the secret](providers.md#without-a-client-secret), by `private_key_jwt`.',
  },
  idp_client_assertion_file: {
    type: text,
    doc: 'A file with a federated token that takes the place of the secret. It is read anew for each use.',
  },
  idp_scopes: { type: list(text, /[\s,]/), doc: "Replaces the provider's default scopes." },
  idp_request_params: {
    type: mapping(text),
    doc: "Extra parameters of the authorization request, on top of the preset's. An empty value removes one.",
  },
  idp_userinfo: {
    type: boolean,
    fallback: true,
    doc: "Ask the provider's userinfo endpoint for claims. With `false`, only tokens count.",
  },
  idp_groups_claim: {
    type: text,
    doc: "The claim that holds a user's groups, with dots for a nested one. Of an object, the keys count. Default: `groups`, and the preset's own.",
  },
  idp_refresh_interval: {
    type: durationBetween('1s', '8760h'),
    doc: 'The longest time between refreshes of a session in use. Default: 10 minutes, or a day with `apple`.',
  },
  idp_allow_unverified_email: {
    type: boolean,
    fallback: false,
    doc: 'Have policies believe an email that the provider marks unverified.',
  },
  idp_access_token_allowed_audiences: {
    type: list(text),
    doc: "Audiences accepted in a provider's access token.",
  },
} as const satisfies Fields

const emailDomain = scalar('string', (value) => {
  if (/^[^\s@*/.]+(\.[^\s@*/.]+)*$/.test(value)) return asciiLowerCase(value)
  throw new Invalid('is not a domain', 'Write only what follows the @, and list each subdomain.')
})

/** The keys that only an entry of `login_providers` has. */
export const LOGIN_PROVIDER_EXTRAS = {
  label: { type: shortName, doc: "What users see on the chooser. Default: the entry's name." },
  email_domains: {
    type: list(emailDomain),
    doc: 'The domains that the provider speaks for. Any other email counts as unverified. Default: all.',
  },
  own_redirect_uri: {
    type: boolean,
    fallback: false,
    doc: 'Has the provider return to [a URI of its own](login-providers.md#a-redirect-uri-of-its-own).',
  },
} as const satisfies Fields

export const LOGIN_PROVIDER_SETTINGS = { ...IDP_SETTINGS, ...LOGIN_PROVIDER_EXTRAS }

/** Whoever could change the keys on their way could sign any token. */
export function isSafeForKeys(location: string): boolean {
  const url = URL.parse(location)
  return url?.protocol === 'https:' || (url?.protocol === 'http:' && isLocalHost(url.hostname))
}

export const KUBERNETES_ISSUER = /^kubernetes:\/\/([^/?#@\s]*)\/?$/

const keysUrl = scalar('URL', (value) => {
  if (isSafeForKeys(value)) return value
  throw new Invalid('is not an https URL', 'Start it with https://. Plain HTTP is for loopback alone.')
})

const issuer = scalar('URL', (value) => {
  const cluster = KUBERNETES_ISSUER.exec(value)?.[1]
  const isValid =
    cluster === undefined ? isSafeForKeys(value) : !cluster || URL.canParse(`https://${cluster}`)
  if (isValid) return value
  throw new Invalid(
    'is not an https URL',
    "Write the tokens' iss, or kubernetes:/// for the pod's own cluster. Plain HTTP is for loopback alone.",
  )
})

const ALGORITHMS = ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'EdDSA']

export const ISSUER_SETTINGS = {
  issuer: { type: issuer, doc: "The tokens' `iss`, exactly, or `kubernetes:///` for the pod's own cluster." },
  audiences: { type: list(text), doc: "A token's `aud` must have one of these." },
  jwks_url: {
    type: keysUrl,
    doc: "Where the keys are. Default: where the issuer's discovery document says.",
  },
  supported_algs: {
    type: list(choice(ALGORITHMS)),
    fallback: 'RS256,ES256,EdDSA',
    doc: 'The algorithms that a token may be signed with.',
  },
} as const satisfies Fields
