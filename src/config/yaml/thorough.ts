// Parses any YAML, and names each fault with its line and a fix.

import {
  Composer,
  type CST,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  Lexer,
  type ParsedNode,
  Parser,
  type Scalar,
} from 'yaml'
import { ConfigError, type Location, type Problem, unreadable } from '../problems.ts'
import { MAX_DEPTH, type YamlNode } from './node.ts'

const MAX_LEXEMES = 1_500_000

const SYNTAX_FIXES: Record<string, string> = {
  TAB_AS_INDENT: 'Indent with spaces.',
  BAD_INDENT: 'Line the entry up with its siblings, and close any open bracket above it.',
  MISSING_CHAR: 'Check the quotes, brackets and indentation here, and put a space after each colon.',
  BLOCK_AS_IMPLICIT_KEY: 'Check the indentation here, and quote any value that holds ": ".',
}
const GENERAL_FIX = 'Correct the YAML here; quote any value that starts with punctuation, such as * or @.'

export function parseThoroughly(text: string, at: (offset: number) => Location): YamlNode {
  const documents = [...new Composer({ uniqueKeys: false }).compose(boundedTokens(text, at))]
  const [document, second] = documents.filter(({ contents }) => !isScalar(contents) || contents.source)
  const faults = documents.flatMap(({ errors, warnings }) => [...errors, ...warnings])
  if (faults.length > 0) {
    const problems = faults.slice(0, 20).map(
      // The parser's own messages may quote the text, which may be a secret.
      ({ code, pos }): Problem => ({
        severity: 'error',
        ...at(pos[0]),
        key: '',
        cause: `not valid YAML (${code.toLowerCase().replaceAll('_', ' ')})`,
        fix: SYNTAX_FIXES[code] ?? GENERAL_FIX,
      }),
    )
    throw new ConfigError(problems.filter(({ line }, index) => line !== problems[index - 1]?.line))
  }
  if (second) unreadable(at(second.range[0]), 'a second YAML document starts here', 'Remove the "---" line.')
  return nodeOf(document?.contents ?? null, 0)
}

/** Stops early on input whose syntax tree alone would exhaust the memory. */
function* boundedTokens(text: string, at: (offset: number) => Location) {
  const parser = new Parser()
  let count = 0
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme) as Iterable<CST.Token>
    if (parser.stack.length > MAX_DEPTH) {
      unreadable(at(parser.offset), `nested deeper than the limit of ${MAX_DEPTH} levels`, 'Flatten it.')
    }
    if (++count > MAX_LEXEMES) {
      unreadable(at(parser.offset), `past the limit of ${MAX_LEXEMES} YAML tokens`, 'Split the config.')
    }
  }
  yield* parser.end()
}

function nodeOf(node: ParsedNode | null, parentOffset: number): YamlNode {
  if (!node) return { kind: 'scalar', value: null, offset: parentOffset }
  const [[offset], { anchor }] = [node.range, node]
  const child = (each: ParsedNode | null) => nodeOf(each, offset)
  if (isAlias(node)) return { kind: 'alias', name: node.source, offset }
  if (isSeq(node)) return { kind: 'list', items: node.items.map(child), offset, anchor }
  if (!isMap(node)) return { kind: 'scalar', value: scalarValue(node), offset, anchor }
  return {
    kind: 'mapping',
    items: node.items.flatMap(({ key, value }) => [child(key), child(value)]),
    offset,
    anchor,
  }
}

/** A number stays as written when reading it would change it, as with a long id or a leading zero. */
function scalarValue({ value, source }: Scalar.Parsed): unknown {
  const faithful = typeof value === 'number' ? String(value) === source : typeof value !== 'object' || !value
  return faithful ? value : source
}
