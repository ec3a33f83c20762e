// Why something went wrong at a site, by its log. Only the end of that is kept, so ask soon after.

export function causesOfFailures({ name, limen }, failures) {
  if (failures.length === 0) return []
  const byPath = (message) => new Map(limen.logged(message).map((line) => [line.path, line]))
  const [decisions, accesses] = [byPath('decision'), byPath('access')]
  const faults = limen.logged('a Check failed')
  function causeOf({ error, path, body }) {
    if (error) return error.code
    const decided = decisions.get(path)
    // Only one fault a second is logged in full.
    if (decided?.decision === 'error') return faults.findLast(({ time }) => time <= decided.time)?.error
    return accesses.get(path)?.['response-code-details'] ?? (body.slice(0, 160) || 'no answer from Limen')
  }
  return failures.map((failure) => `${name} over ${failure.transport}: ${causeOf(failure)}`)
}

/** The soak revokes nothing, so each revocation is the provider's doing. */
export const causesOfLosses = ({ name, limen }, sinceMs) =>
  limen
    .logged('audit')
    .filter(({ event, time }) => event === 'session_revoked' && new Date(time) >= sinceMs)
    .map(({ reason }) => `${name} lost a session: ${reason}`)
