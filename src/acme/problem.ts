import { describeError, errorCode, errorFields, isUntrusted } from '../common/errors.ts'
import { printable } from '../common/text.ts'

const MAX_DETAIL_LENGTH = 500
const UNREACHED =
  "Point the name's DNS records at Limen, and pass port 443 to address or port 80 to http_redirect_addr."

export const BINDING_FIX = 'Set autocert_eab_key_id and autocert_eab_mac_key.'

const FIXES: Record<string, string> = {
  caa: "Allow this authority in the domain's CAA records.",
  dns: "Correct the name's DNS records.",
  externalAccountRequired: BINDING_FIX,
  invalidContact: 'Correct autocert_email.',
  invalidEmail: 'Correct autocert_email.',
  rateLimited: 'Wait; Limen tries again when the authority allows it.',
  rejectedIdentifier: 'Use a name that the authority certifies, or add a certificate under "certificates".',
}

/** A refusal by the authority, in the form of RFC 8555, section 6.7. */
export class AcmeProblem extends Error {
  override readonly name = 'AcmeProblem'
  /** Without its `urn:ietf:params:acme:error:`. */
  readonly type: string
  retryAfterMs = 0
  /** The authority tried to validate the name, and counts the failure against it. */
  isValidation = false
  /** The authority failed, and did not ask for a wait. */
  isPassing = false

  constructor(document: unknown, fallback: string) {
    const { type, detail } = (document ?? {}) as { type?: unknown; detail?: unknown }
    const shortType = /\w{1,40}$/.exec(typeof type === 'string' ? type.slice(-60) : '')?.[0] ?? ''
    const text = typeof detail === 'string' ? printable(detail.slice(0, MAX_DETAIL_LENGTH)) : fallback
    super(shortType ? `${shortType}: ${text}` : text)
    // Some authorities call a name that they can't certify malformed.
    this.type =
      shortType === 'malformed' && /identifier|domain name/i.test(text) ? 'rejectedIdentifier' : shortType
  }

  /** It is final: the key can't be registered again. */
  get isDeactivation(): boolean {
    return this.type === 'unauthorized' && /account.*deactivated/i.test(this.message)
  }

  get fix(): string {
    const otherwise = this.isValidation ? UNREACHED : 'Check autocert_ca and the autocert_eab_ settings.'
    return (Object.hasOwn(FIXES, this.type) && FIXES[this.type]) || otherwise
  }
}

export function explainFailure(error: unknown): { error: string; fix: string } {
  const code = errorCode(error instanceof Error && error.cause ? error.cause : error) ?? ''
  const { fix = 'Check autocert_ca, and that Limen can reach it; https_proxy is honored.' } =
    errorFields(error)
  return {
    error: describeError(error),
    fix: isUntrusted(code) ? 'For a private authority, set autocert_trusted_ca_file.' : fix,
  }
}
