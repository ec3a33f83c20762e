// A policy as it is written, for the checks that advise on it and must point at a line.

import { isRecord, toList } from '../common/objects.ts'
import type { PolicyProblem } from './compile.ts'
import { splitKey } from './criterion.ts'

export interface Member {
  name: string
  /** What follows the first slash of its key, as in `claim/groups`. */
  subPath: string
  value: unknown
  path: PolicyProblem['path']
}

/** One `and`, `or`, `not` or `nor`, with its criteria. */
export interface Group {
  action: string
  operator: string
  members: Member[]
  path: PolicyProblem['path']
}

const entriesOf = (value: unknown) => (isRecord(value) ? Object.entries(value) : [])

export function groupsOf(document: unknown): Group[] {
  return toList(document).flatMap((rule, index) =>
    entriesOf(rule).flatMap(([action, operators]) =>
      entriesOf(operators).flatMap(([operator, items]) => {
        if (!Array.isArray(items)) return []
        const path = ['policy', ...(Array.isArray(document) ? [index] : []), action, operator]
        const members = items.flatMap((item, position) =>
          entriesOf(item).map(([key, value]) => memberOf(key, value, [...path, position, key])),
        )
        return [{ action: action.toLowerCase(), operator: operator.toLowerCase(), members, path }]
      }),
    ),
  )
}

export const matchersOf = ({ value }: Member): [operator: string, operand: unknown][] =>
  isRecord(value) ? entriesOf(value).map(([name, operand]) => [name.toLowerCase(), operand]) : [['is', value]]

/** The operands of those of its matchers whose operator fits. */
export const operandsFor = (member: Member, operators: RegExp): string[] =>
  matchersOf(member).flatMap(([operator, operand]) =>
    operators.test(operator) ? toList(operand).map(String) : [],
  )

export const domainOf = (email: string): string => email.replace(/.*@/, '')

export const memberOf = (key: string, value: unknown, path: Member['path']): Member => ({
  ...splitKey(key),
  value,
  path,
})

/** The rule that a key of the route, such as `allowed_users`, stands for. */
export const shorthandGroup = (member: Member): Group => ({
  action: 'allow',
  operator: 'or',
  members: [member],
  path: member.path,
})
