/** The known word that `word` most likely misspells. */
export function nearest(word: string, known: Iterable<string>): string | undefined {
  let best: string | undefined
  let bestDistance = Math.max(2, Math.floor(word.length / 3)) + 1
  for (const candidate of known) {
    if (Math.abs(word.length - candidate.length) >= bestDistance) continue
    const distance = editDistance(word, candidate)
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance]
  }
  return best
}

export function suggestion(word: string, known: readonly string[]): string {
  const guess = nearest(word, known) ?? sharingWords(word, known)
  if (guess) return `Did you mean ${guess}?`
  return known.length <= 24 ? `Use one of: ${known.join(', ')}.` : 'Remove it, or see docs/configuration.md.'
}

/** For a name that has words to spare or too few, as `allow_websocket_upgrade` has beside `allow_websockets`. */
function sharingWords(name: string, known: readonly string[]): string | undefined {
  const wordsOf = (text: string) => text.split(/[_-]/).map((word) => word.replace(/(s|ed)$/, ''))
  const written = wordsOf(name)
  const related = known.flatMap((candidate) => {
    const words = wordsOf(candidate)
    const shared = words.filter((word) => written.includes(word)).length
    const oneHoldsTheOther = shared === Math.min(words.length, written.length)
    return oneHoldsTheOther && 2 * shared >= Math.max(words.length, written.length) ? [candidate] : []
  })
  return related.sort((a, b) => editDistance(name, a) - editDistance(name, b))[0]
}

function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, column) => column)
  for (let row = 0; row < a.length; row++) {
    const current = [row + 1]
    for (let column = 0; column < b.length; column++) {
      const substitution = (above[column] ?? 0) + (a[row] === b[column] ? 0 : 1)
      current.push(Math.min(substitution, (above[column + 1] ?? 0) + 1, (current[column] ?? 0) + 1))
    }
    above = current
  }
  return above[b.length] ?? 0
}
