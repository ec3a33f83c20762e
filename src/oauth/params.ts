import { OAuthError } from './error.ts'

/** Gives nothing for an empty value. A repeated one is refused, since others on the way may read another of them. */
export function optional(params: URLSearchParams, name: string): string | undefined {
  const [value, ...others] = params.getAll(name)
  if (others.length > 0) throw new OAuthError('invalid_request', `${name} is there twice. Send it once.`)
  return value || undefined
}

export function required(params: URLSearchParams, name: string): string {
  const value = optional(params, name)
  if (value === undefined) throw new OAuthError('invalid_request', `${name} is missing.`)
  return value
}
