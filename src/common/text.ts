/** Copies a string for a cache. In V8, a slice would keep the whole of its source string in memory. */
export const detached = (text: string): string =>
  text.isWellFormed() ? Buffer.from(text).toString() : structuredClone(text)

const NON_ASCII = /[^\0-\x7f]/

/** Unicode folding would let a lookalike, such as the Kelvin sign, pass for an ASCII letter. */
export const asciiLowerCase = (text: string): string =>
  NON_ASCII.test(text) ? text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase()) : text.toLowerCase()

/** Spells out the characters that would steer a terminal or reorder its text. */
export const printable = (text: string): string =>
  text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )

export const trimSlash = (url: string): string => url.replace(/\/$/, '')
