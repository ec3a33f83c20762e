import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { isRecord, toList } from '../common/objects.ts'
import { suggestion } from '../common/spelling.ts'
import { CRITERIA, needsLogin, readsConnection } from './criteria/index.ts'
import { type CriterionContext, InvalidPolicy, splitKey } from './criterion.ts'
import { combine, OPERATORS, type Operator, type Rule } from './rule.ts'

export interface Policy {
  allow: Rule
  deny: Rule
  /** Some rule needs a person to sign in. */
  asksForLogin: boolean
  usesDevices: boolean
  /** The kinds of machine that its criteria could tell apart, for the advice to a stranger. */
  namesAccounts: boolean
  namesWorkloads: boolean
  namesProviders: boolean
  readsClock: boolean
  readsMcpTool: boolean
  /** The criteria on the client's connection, which only a check over gRPC describes. */
  connectionCriteria: readonly string[]
  /** The names of the providers at which a stranger could sign in. */
  loginProviders: readonly string[]
  /** The trusted issuers whose machines may call. */
  issuers: readonly { name: string }[]
  /** The claims that its rules look at. `groups` stands for whichever claim holds those. */
  claimsRead: readonly string[]
}

type Path = (string | number)[]

export interface PolicyProblem {
  path: Path
  cause: string
  fix: string
}

interface Entry {
  key: string
  value: unknown
  path: Path
}

/** Up to this many criteria keep their own line in `limen explain`; more are merged into set lookups. */
const MERGE_ABOVE = 8
const MERGEABLE = ['email', 'user', 'domain']
const MAX_LABEL_LENGTH = 100
const CLAIM_OF: Record<string, string> = { groups: 'groups', email: 'email', domain: 'email' }

/**
 * Compiles the rules of a policy document, or of a list of them. The result must not be used if
 * there are problems. `extraRules` are those that other keys of the route imply.
 */
export function compilePolicy(document: unknown, extraRules: unknown[] = []) {
  const compiler = new Compiler()
  const rules = document === undefined || document === null ? [] : toList(document)
  for (const [index, rule] of rules.entries()) compiler.addRule(rule, Array.isArray(document) ? [index] : [])
  for (const rule of extraRules) compiler.addRule(rule, [])
  return { policy: compiler.policy(), problems: compiler.problems }
}

class Compiler {
  readonly problems: PolicyProblem[] = []
  readonly #operators = { allow: [] as Rule[], deny: [] as Rule[] }
  readonly #criteriaUsed = new Set<string>()
  readonly #claimsRead = new Set<string>()

  #usesAny(...names: string[]): boolean {
    return names.some((name) => this.#criteriaUsed.has(name))
  }

  policy(): Policy {
    return {
      allow: combine('allow', 'or', this.#operators.allow),
      deny: combine('deny', 'or', this.#operators.deny),
      asksForLogin: [...this.#criteriaUsed].some(needsLogin),
      usesDevices: this.#criteriaUsed.has('device'),
      namesAccounts: this.#usesAny('service_account', 'groups'),
      namesWorkloads: this.#usesAny('user', 'provider', 'claim'),
      namesProviders: this.#criteriaUsed.has('provider'),
      readsClock: this.#usesAny('date', 'day_of_week', 'time_of_day'),
      readsMcpTool: this.#criteriaUsed.has('mcp_tool'),
      connectionCriteria: [...this.#criteriaUsed].filter(readsConnection),
      loginProviders: [DEFAULT_PROVIDER],
      issuers: [],
      claimsRead: [...this.#claimsRead],
    }
  }

  addRule(rule: unknown, path: Path): void {
    for (const action of this.#entries(rule, path, ['allow', 'deny'])) {
      for (const operator of this.#entries(action.value, action.path, [
        ...Object.keys(OPERATORS),
        'action',
      ])) {
        // Pomerium's console writes an `action` key beside the operators.
        if (operator.key !== 'action') this.#addOperator(action.key as CriterionContext['action'], operator)
      }
    }
  }

  #addOperator(action: CriterionContext['action'], { key, value, path }: Entry): void {
    if (!Array.isArray(value)) {
      this.#report(path, 'must be a list of criteria', 'Start each criterion with "- ".')
      return
    }
    const operator = key as Operator
    const entries = value.flatMap((item, index) => this.#criterionEntry(item, [...path, index]))
    const anyMemberDecides = operator === 'or' || operator === 'not'
    const members = (anyMemberDecides && entries.length > MERGE_ABOVE ? merge(entries) : entries).flatMap(
      (entry) => this.#criterion(entry, action, OPERATORS[operator].negated),
    )
    if (members.length > 0) this.#operators[action].push(combine(operator, operator, members))
  }

  #criterionEntry(item: unknown, path: Path): Entry[] {
    const [first, ...others] = isRecord(item) ? Object.entries(item) : []
    if (first && others.length === 0) return [{ key: first[0], value: first[1], path: [...path, first[0]] }]
    const fix = 'Write one "- name: value" per criterion, and indent its matcher further than its name.'
    return this.#report(path, 'must hold exactly one criterion', fix)
  }

  #criterion({ key, value, path }: Entry, action: CriterionContext['action'], negated: boolean): Rule[] {
    const { name, subPath } = splitKey(key)
    const compile = CRITERIA.get(name)
    if (Object.hasOwn(OPERATORS, name)) {
      return this.#report(path, 'operators cannot nest', 'Write a separate rule for each alternative.')
    }
    if (!compile) return this.#report(path, 'unknown criterion', suggestion(name, [...CRITERIA.keys()]))
    if (key.includes('/') && name !== 'claim') {
      return this.#report(path, 'only "claim" takes a name after a slash', `Write ${name} alone.`)
    }
    this.#criteriaUsed.add(name)
    const claim = name === 'claim' ? subPath : CLAIM_OF[name]
    if (claim) this.#claimsRead.add(claim)
    try {
      const test = compile(value, { action, negated, subPath })
      const label = `${key}: ${JSON.stringify(value)}`
      const short = label.length > MAX_LABEL_LENGTH ? `${label.slice(0, MAX_LABEL_LENGTH)}…` : label
      return [{ label: short, criterion: name, test, members: [] }]
    } catch (error) {
      if (error instanceof InvalidPolicy) return this.#report(path, error.message, error.fix)
      throw error
    }
  }

  #entries(mapping: unknown, path: Path, known: string[]): Entry[] {
    if (!isRecord(mapping)) {
      return this.#report(path, 'must be a mapping', `Its keys are ${known.slice(0, 4).join(', ')}.`)
    }
    return Object.entries(mapping).flatMap(([written, value]) => {
      const key = written.toLowerCase()
      if (known.includes(key)) return [{ key, value, path: [...path, written] }]
      return this.#report([...path, written], 'unknown key in a policy', suggestion(key, known.slice(0, 4)))
    })
  }

  #report(path: Path, cause: string, fix: string): never[] {
    this.problems.push({ path, cause, fix })
    return []
  }
}

/** Rewrites many `email: {is: …}` as one `email: {in: […]}`, and likewise for users and domains. */
function merge(entries: Entry[]): Entry[] {
  const lists = new Map<string, string[]>()
  return entries.flatMap((entry) => {
    const { key, value } = entry
    const exact = isRecord(value) && Object.keys(value).length === 1 ? value.is : value
    if (!MERGEABLE.includes(key) || typeof exact !== 'string') return [entry]
    if (lists.get(key)?.push(exact)) return []
    const list = [exact]
    lists.set(key, list)
    return [{ ...entry, value: { in: list } }]
  })
}
