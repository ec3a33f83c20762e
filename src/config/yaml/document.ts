// Turns a YAML or JSON text into plain values, within limits, and keeps the line of each for the messages.

import { LineCounter } from 'yaml'
import { isRecord, toList } from '../../common/objects.ts'
import { decodeText } from '../files.ts'
import { type Location, type Path, unreadable } from '../problems.ts'
import { MAX_DEPTH, type YamlNode } from './node.ts'
import { parseQuickly } from './quick.ts'
import { parseThoroughly } from './thorough.ts'

const MAX_KEYS = 1000
/** Counted with every alias expanded. A long text counts as several. */
const MAX_VALUES = 2_000_000
const CHARACTERS_PER_VALUE = 100

export interface Document {
  value: unknown
  locate(path: Path): Location
}

export function parseDocument(bytes: Uint8Array, source: string): Document {
  const text = decodeText(bytes)
  requirePlainText(text, source)
  const at = locator(text, source)
  const builder = new ValueBuilder(at)
  const value = builder.build(parseQuickly(text) ?? parseThoroughly(text, at))
  return {
    value,
    locate(path) {
      const offset = builder.offsetOf(value, path)
      return offset === undefined ? { source, line: undefined } : at(offset)
    },
  }
}

function locator(text: string, source: string): (offset: number) => Location {
  const lines = new LineCounter()
  return (offset) => {
    if (lines.lineStarts.length === 0) {
      lines.addNewLine(0)
      for (const { index } of text.matchAll(/\n/g)) lines.addNewLine(index + 1)
    }
    return { source, line: lines.linePos(offset).line }
  }
}

function requirePlainText(text: string, source: string): void {
  const refuse = (pattern: RegExp, cause: string, fix: string) => {
    const index = text.search(pattern)
    if (index >= 0) unreadable({ source, line: text.slice(0, index).split('\n').length }, cause, fix)
  }
  refuse(/[\0\uFFFD]/, 'the text is neither UTF-8 nor UTF-16', 'Save the file as UTF-8.')
  refuse(
    /^[ -]*(?:[\w/]+:)?\u00A0/m,
    'a no-break space stands where YAML needs a plain one',
    'Retype the spaces on this line; web pages and word processors put these in.',
  )
  refuse(
    /^[ -]*(?:[\w/]+: +)?[“‘„][^\n]*[”’“] *$/m,
    'the value is in typographic quotes, which YAML takes as part of it',
    'Use straight quotes.',
  )
}

interface Built {
  value: unknown
  size: number
  depth: number
}

/** Resolves aliases and merge keys, and remembers where each value is written. */
class ValueBuilder {
  readonly #offsets = new Map<unknown, Map<string | number, number | undefined>>()
  readonly #anchors = new Map<string, Built>()
  readonly #at: (offset: number) => Location
  #size = 0
  #deepest = 0

  constructor(at: (offset: number) => Location) {
    this.#at = at
  }

  build(node: YamlNode | undefined, depth = 0): unknown {
    if (!node) return null
    const [sizeBefore, deepestBefore] = [this.#size, this.#deepest]
    this.#deepest = depth
    const value = this.#convert(node, depth)
    this.#size += typeof value === 'string' ? Math.ceil((value.length + 1) / CHARACTERS_PER_VALUE) : 1
    if (this.#size > MAX_VALUES || this.#deepest > MAX_DEPTH) {
      const cause = `aliases expand past the limit of ${MAX_VALUES} values or ${MAX_DEPTH} levels`
      unreadable(this.#at(node.offset), cause, 'Use fewer or smaller aliases.')
    }
    if (node.anchor) {
      this.#anchors.set(node.anchor, { value, size: this.#size - sizeBefore, depth: this.#deepest - depth })
    }
    this.#deepest = Math.max(this.#deepest, deepestBefore)
    return value
  }

  /** Where the value at `path` is written, or the nearest thing around it. */
  offsetOf(root: unknown, path: Path): number | undefined {
    let offset: number | undefined
    let current = root
    for (const step of path) {
      const offsets = this.#offsets.get(current)
      const key = offsets?.has(step)
        ? step
        : [...(offsets?.keys() ?? [])].find((k) => `${k}`.toLowerCase() === step)
      if (key === undefined) break
      offset = offsets?.get(key)
      current = (current as Record<string | number, unknown>)[key]
    }
    return offset
  }

  #convert(node: YamlNode, depth: number): unknown {
    if (node.kind === 'scalar') return node.value
    if (node.kind !== 'alias') {
      return node.kind === 'list' ? this.#list(node.items, depth) : this.#mapping(node, depth)
    }
    const anchored = this.#anchors.get(node.name)
    if (!anchored) {
      const fix = 'Define the anchor above this line, or quote a value that starts with *.'
      return unreadable(this.#at(node.offset), 'an alias has no anchor', fix)
    }
    this.#size += anchored.size
    this.#deepest = depth + anchored.depth
    return anchored.value
  }

  #list(items: YamlNode[], depth: number): unknown[] {
    const list = items.map((item) => this.build(item, depth + 1))
    this.#offsets.set(list, new Map(items.map(({ offset }, index) => [index, offset])))
    return list
  }

  #mapping({ items, offset: start }: { items: YamlNode[]; offset: number }, depth: number): unknown {
    const entries = new Map<string, unknown>()
    const offsets = new Map<string | number, number | undefined>()
    const merged: Record<string, unknown>[] = []
    if (items.length > 2 * MAX_KEYS) {
      unreadable(this.#at(start), `a mapping is past the limit of ${MAX_KEYS} keys`, 'Use a list.')
    }
    for (let index = 0; index < items.length; index += 2) {
      const offset = items[index]?.offset ?? start
      const key = this.build(items[index], depth + 1)
      const value = this.build(items[index + 1], depth + 1)
      if (typeof key === 'object') {
        unreadable(
          this.#at(offset),
          'a key is missing or is not text',
          'Fill in any {{ template }} first, or quote it.',
        )
      }
      if (key === '<<') {
        const sources = toList(value)
        if (!sources.every(isRecord)) {
          unreadable(this.#at(offset), '"<<" needs a mapping', 'Write <<: *anchor.')
        }
        merged.push(...sources)
      } else if (entries.has(`${key}`)) {
        const { line } = this.#at(offsets.get(`${key}`) ?? start)
        unreadable(this.#at(offset), `"${key}" is already set on line ${line}`, 'Keep one of the two.')
      } else {
        entries.set(`${key}`, value)
        offsets.set(`${key}`, offset)
      }
    }
    for (const inherited of merged) {
      for (const [key, value] of Object.entries(inherited).filter(([name]) => !entries.has(name))) {
        entries.set(key, value)
        offsets.set(key, this.#offsets.get(inherited)?.get(key))
      }
    }
    const mapping = Object.fromEntries(entries)
    this.#offsets.set(mapping, offsets)
    return mapping
  }
}
