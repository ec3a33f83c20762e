import { toList } from '../common/objects.ts'
import { asciiLowerCase } from '../common/text.ts'
import type { Claims } from './provider.ts'

export function emailOf(claims: Claims): string {
  const [first] = toList(claims.email)
  return typeof first === 'string' || typeof first === 'number' ? String(first) : ''
}

/** The provider's *verdict* on an email is its `email_verified` claim. */
const hasVerdict = ({ email_verified }: Claims): boolean =>
  email_verified !== undefined && email_verified !== null

/** Some providers never give a verdict, and their emails are believed. */
export const isEmailUnverified = (claims: Claims): boolean =>
  emailOf(claims) !== '' && hasVerdict(claims) && !/^(true|1)$/i.test(String(claims.email_verified))

/**
 * Fills in a missing `email_verified` from `earlier`, so that leaving it out never verifies an email. The same email
 * keeps its earlier verdict, and a different one counts as unverified.
 */
export function withEmailVerdict(claims: Claims, earlier: Claims): Claims {
  if (hasVerdict(claims) || !hasVerdict(earlier)) return claims
  const isSameEmail = asciiLowerCase(emailOf(claims)) === asciiLowerCase(emailOf(earlier))
  return { ...claims, email_verified: isSameEmail && earlier.email_verified }
}
