import type { Result, Test } from './criterion.ts'

/** A node of a compiled policy: an action, an operator or a criterion. */
export interface Rule {
  label: string
  test: Test
  members: readonly Rule[]
  /** How its members are combined. */
  operator?: Operator
  /** The name of its criterion, if it is one. */
  criterion?: string
}

export const OPERATORS = {
  and: { negated: false, needsAll: true },
  or: { negated: false, needsAll: false },
  not: { negated: true, needsAll: true },
  // Pomerium's `nor` is a NAND: true when at least one member is false.
  nor: { negated: true, needsAll: false },
} as const

export type Operator = keyof typeof OPERATORS

const NOTHING: Result = { holds: false, reasons: [] }

/**
 * Three-valued logic: a combination is undecided only if its undecided members could tip it either way.
 * It keeps the reasons of the members that agree with its outcome.
 */
export function combine(label: string, operator: Operator, members: readonly Rule[]): Rule {
  const { negated, needsAll } = OPERATORS[operator]
  const [only] = members
  if (!only) return { label, operator, members, test: () => NOTHING }
  if (members.length === 1 && !negated) return { label, operator, members, test: only.test }

  const test: Test = (input) => {
    let ifTrue: readonly string[] | undefined
    let ifFalse: readonly string[] | undefined
    let ifUndecided: readonly string[] | undefined
    for (const member of members) {
      const { holds, reasons } = member.test(input)
      if (holds === undefined) ifUndecided = union(ifUndecided, reasons)
      else if (holds !== negated) ifTrue = union(ifTrue, reasons)
      else ifFalse = union(ifFalse, reasons)
    }
    const [decisive, others] = needsAll ? [ifFalse, ifTrue] : [ifTrue, ifFalse]
    if (decisive) return { holds: !needsAll, reasons: decisive }
    if (ifUndecided) return { holds: undefined, reasons: ifUndecided }
    return { holds: needsAll, reasons: others ?? [] }
  }
  return { label, operator, members, test }
}

export function union(known: readonly string[] | undefined, more: readonly string[]): readonly string[] {
  if (!known?.length || known === more) return more
  const added = more.filter((reason) => !known.includes(reason))
  return added.length === 0 ? known : [...known, ...added]
}
