import { isRecord } from '../common/objects.ts'
import { printable } from '../common/text.ts'
import { readFromDisk } from '../config/files.ts'
import { Problems } from '../config/problems.ts'
import { Reader } from '../config/reader.ts'
import { strictSection } from '../config/schema/sections.ts'
import { choice, text } from '../config/schema/types.ts'
import { readDocument } from '../config/sources.ts'
import { selectRoutes } from '../routing/select.ts'
import { RouteTable } from '../routing/table.ts'
import { type ConfigOption, readConfig } from './config-file.ts'
import { describe } from './explain.ts'
import { paint, print, printJson } from './output.ts'
import { answer, methodOf, QUESTION_FIELDS } from './question.ts'

const CASE = strictSection({
  ...QUESTION_FIELDS,
  name: { type: text, doc: '' },
  expect: { type: choice(['allow', 'login', 'device', 'deny']), doc: '' },
  route: { type: text, doc: '' },
})

export function runCases(file: string, options: ConfigOption & { route?: string[]; json?: boolean }): void {
  const config = readConfig(options, 'offline', { quiet: true })
  const table = new RouteTable(config, selectRoutes(config, options.route ?? []))
  const results = readCases(file).map(({ line, ...question }) => {
    const got = answer(question, config, table)
    const { expect, route = got.route?.label, url } = question
    const name = question.name ?? `${methodOf(question)} ${url?.host}${url?.path}`
    return { name, line, expect, route, got, passed: got.decision === expect && got.route?.label === route }
  })
  const failed = results.filter(({ passed }) => !passed).length
  if (failed > 0) process.exitCode = 1

  if (options.json) {
    const summary = results.map(({ name, line, expect, passed, got: { decision, route, reasons } }) => {
      return { name, line, expect, passed, decision, route: route?.label ?? null, reasons }
    })
    printJson(summary)
    return
  }
  for (const { name, line, expect, route, got, passed } of results) {
    print(`${passed ? paint('green', '✓') : paint('red', '✗')} ${printable(name)}`)
    const expected = printable(`${file}:${line}: expected ${expect}${route ? ` on ${route}` : ''}`)
    if (!passed) print(`${`${expected}\n${describe(got)}`.replace(/^(?=.)/gm, '    ')}\n`)
  }
  print(`${results.length - failed} passed, ${failed} failed`)
}

function readCases(file: string) {
  const { value, locate } = readDocument(
    file,
    readFromDisk,
    'Name a file of cases; "limen test --help" shows one.',
  )
  const problems = new Problems(locate)
  const reader = new Reader(problems, {
    readFile: readFromDisk,
    configFile: file,
    environment: process.env,
    needsFiles: true,
  })
  const [root, list] = isRecord(value) ? [['cases'], value.cases] : [[], value]
  const entries: unknown[] = Array.isArray(list) ? list : []
  if (entries.length === 0) problems.error([], 'the file holds no cases', 'Start each case with "- url: …".')

  const cases = entries.map((entry, index) => {
    const path = [...root, index]
    const values = reader.section(CASE, isRecord(entry) ? entry : {}, path)
    for (const key of ['url', 'expect'] as const) {
      if (!values[key] && !problems.hasErrorAt(path, key)) {
        problems.error(path, `has no "${key}"`, 'Give each case a url and an expect.')
      }
    }
    return { ...values, line: locate(path).line }
  })
  problems.warningsOrThrow()
  return cases
}
