/** A failure that the operator can put right. It is printed as its cause and fix, with no stack trace. */
export class SetupError extends Error {
  override readonly name = 'SetupError'
  readonly fix: string

  constructor(cause: string, fix: string) {
    super(cause)
    this.fix = fix
  }
}

/** Something Limen depends on gave no usable answer. The request gets 503 and may be tried again. */
export class UnavailableError extends Error {
  override readonly name = 'UnavailableError'
  readonly dependency: 'store' | 'provider'
  readonly detail: string
  readonly fix: string | undefined

  constructor(dependency: 'store' | 'provider', detail: string, fix?: string) {
    super(`The ${dependency === 'store' ? 'session store' : 'identity provider'} is unavailable: ${detail}`)
    this.dependency = dependency
    this.detail = detail
    this.fix = fix
  }
}

/** The provider's answers can't be used, and will not be until somebody changes a setting there or here. */
export class ProviderSetupError extends UnavailableError {
  constructor(detail: string, fix: string) {
    super('provider', detail, fix)
    this.message = `The identity provider is not set up to work with Limen: ${detail}`
  }
}

/** For a log line: what went wrong, and what to do about it if that is known. */
export const errorFields = (error: unknown): { error: string; fix: string | undefined } => ({
  error: describeError(error),
  fix: error instanceof Error && 'fix' in error && typeof error.fix === 'string' ? error.fix : undefined,
})

export function errorCode(error: unknown): string | undefined {
  const code = error instanceof Error && 'code' in error ? error.code : undefined
  return typeof code === 'string' ? code : undefined
}

/** For the code of a failed connection: the server's certificate did not pass. */
export const isUntrusted = (code: string): boolean => /CERT|UNABLE_TO_(VERIFY|GET)/.test(code)

/** OpenSSL wraps its few words in a thread id, a code and a line of its source. The bounds keep a long message cheap. */
const OPENSSL_MESSAGE = /\b\w{1,32}:error:[0-9A-F]{8}:([^:]{1,80}):[^:]{0,80}:([^:]{1,200}):.*/s

/** The messages of an error and its causes. Attached data is left out, as it may hold tokens. */
export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return 'unknown error'
  // JSON.parse quotes the text that it choked on.
  if (error instanceof SyntaxError) return 'malformed JSON'
  if (error instanceof AggregateError && !error.message) return describeError(error.errors[0])
  const own = error.message.replace(OPENSSL_MESSAGE, '$1: $2') || errorCode(error) || error.name
  return error.cause instanceof Error ? `${own}: ${describeError(error.cause)}` : own
}
