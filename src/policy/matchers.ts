import { isDeepStrictEqual } from 'node:util'
import { isRecord, toList } from '../common/objects.ts'
import { suggestion } from '../common/spelling.ts'
import { InvalidPolicy } from './criterion.ts'

type Predicate<T> = (actual: T) => boolean

const unchanged = (text: string): string => text

/** A mapping's entries, with the keys in lower case and checked against `known`. */
export function fields(value: unknown, known: readonly string[]): Map<string, unknown> {
  if (!isRecord(value)) throw new InvalidPolicy('must be a mapping', `Its keys are: ${known.join(', ')}.`)
  const found = new Map<string, unknown>()
  for (const [key, operand] of Object.entries(value)) {
    const name = key.toLowerCase()
    if (!known.includes(name)) throw new InvalidPolicy(`has no option "${key}"`, suggestion(name, known))
    if (found.has(name)) throw new InvalidPolicy(`has "${name}" twice`, 'Keep one of them.')
    found.set(name, operand)
  }
  return found
}

export function textOperand(operand: unknown, name: string): string {
  if (typeof operand === 'string') return operand
  // YAML reads an id of digits as a number.
  if (typeof operand === 'number') return String(operand)
  const fix = Array.isArray(operand) ? 'For a list, write {in: [a, b]}.' : 'Give it a value, in quotes.'
  throw new InvalidPolicy(`"${name}" needs one string`, fix)
}

const STRING_OPERATORS = ['is', 'not', 'contains', 'starts_with', 'ends_with', 'in', 'not_in']
const NEGATIVE_OPERATORS = ['not', 'not_in']

type Fold = (text: string, operator: string) => string

const stringOperators = (value: unknown): Map<string, unknown> => {
  if (Array.isArray(value)) {
    throw new InvalidPolicy('a bare list never matches a string', 'Write {in: [a, b]} to accept any of them.')
  }
  return fields(isRecord(value) ? value : { is: value }, STRING_OPERATORS)
}

/**
 * `fold` normalizes the request's text, and `foldOperand` the policy's. An absent value never matches `contains`,
 * `starts_with` or `ends_with`. Otherwise it compares as the empty string, as in Pomerium's policies.
 */
export function stringMatcher(
  value: unknown,
  fold = unchanged,
  foldOperand: Fold = fold,
): Predicate<string | undefined> {
  const operators = [...stringOperators(value)]
  const matches = allOf(operators.map(([name, operand]) => stringOperator(name, operand, foldOperand)))
  const onlyCompares = operators.length > 0 && operators.every(([name]) => /^(is|not|in|not_in)$/.test(name))
  return (actual) => (actual === undefined ? onlyCompares && matches('') : matches(fold(actual)))
}

/** Whatever matches starts with one of these. Gives nothing if the matcher leaves the start open. */
export function possibleStarts(value: unknown): string[] | undefined {
  const operators = stringOperators(value)
  const operand = operators.get('is') ?? operators.get('in') ?? operators.get('starts_with')
  return operand === undefined ? undefined : toList(operand).map(String)
}

/** For a fact with several values: "is X" means that one of them is, and so "not X" that none is. */
export function anyStringMatcher(value: unknown): Predicate<readonly string[] | undefined> {
  const matches = stringMatcher(value)
  const onlyExcludes = [...stringOperators(value).keys()].every((name) => NEGATIVE_OPERATORS.includes(name))
  return (actual) => {
    if (!actual) return matches(undefined)
    return onlyExcludes ? actual.every(matches) : actual.some(matches)
  }
}

function stringOperator(name: string, operand: unknown, fold: Fold): Predicate<string> {
  if (name === 'in' || name === 'not_in') {
    if (!Array.isArray(operand)) throw new InvalidPolicy(`"${name}" needs a list`, `Write ${name}: [a, b].`)
    const members = new Set(operand.map((member) => fold(textOperand(member, name), name)))
    return (actual) => members.has(actual) === (name === 'in')
  }
  const expected = fold(textOperand(operand, name), name)
  if (name === 'is') return (actual) => actual === expected
  if (name === 'not') return (actual) => actual !== expected
  if (name === 'contains') return (actual) => actual.includes(expected)
  if (name === 'starts_with') return (actual) => actual.startsWith(expected)
  return (actual) => actual.endsWith(expected)
}

/** Comparisons are typed: `true` differs from `"true"`. An absent list has no members. */
export function listMatcher(value: unknown): Predicate<readonly unknown[] | undefined> {
  const operators = fields(isRecord(value) ? value : { has: value }, ['has', 'is', 'exclude'])
  const matches = allOf([...operators].map(([name, operand]) => listOperator(name, operand)))
  return (actual) => matches(actual ?? [])
}

function listOperator(name: string, operand: unknown): Predicate<readonly unknown[]> {
  if (Array.isArray(operand) || operand === null) {
    throw new InvalidPolicy(
      `"${name}" needs one value`,
      'Write one criterion per value, under "or" or "and".',
    )
  }
  const has: Predicate<readonly unknown[]> = isRecord(operand)
    ? (actual) => actual.some((member) => isDeepStrictEqual(member, operand))
    : (actual) => actual.includes(operand)
  if (name === 'has') return has
  if (name === 'is') return (actual) => actual.length === 1 && has(actual)
  return (actual) => !has(actual)
}

function allOf<T>(predicates: Predicate<T>[]): Predicate<T> {
  const [only] = predicates
  if (only && predicates.length === 1) return only
  return (actual) => predicates.every((predicate) => predicate(actual))
}
