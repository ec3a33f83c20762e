import { printable, trimSlash } from '../common/text.ts'
import { readFromDisk } from '../config/files.ts'
import { ConfigError, Problems } from '../config/problems.ts'
import { Reader } from '../config/reader.ts'
import { strictSection } from '../config/schema/sections.ts'
import { type StepUp, stepUpParams } from '../http/step-up.ts'
import type { Trace } from '../policy/trace.ts'
import { selectRoutes } from '../routing/select.ts'
import { RouteTable } from '../routing/table.ts'
import { type ConfigOption, readConfig } from './config-file.ts'
import { paint, print, printJson, UsageError } from './output.ts'
import { answer, type Explanation, QUESTION_FIELDS } from './question.ts'

type Flag =
  | 'method'
  | 'ip'
  | 'claims'
  | 'provider'
  | 'authAge'
  | 'serviceAccount'
  | 'device'
  | 'principal'
  | 'clientCert'
  | 'mcpMethod'
  | 'mcpTool'
  | 'time'

interface Options extends ConfigOption, Partial<Record<Flag, string>> {
  header?: string[]
  route?: string[]
  json?: boolean
}

const COLOURS = { allow: 'green', login: 'yellow', device: 'yellow', deny: 'red' } as const

export function explain(url: string, options: Options): void {
  const question = readQuestion(url, options)
  const config = readConfig(options, 'offline', { quiet: true })
  const result = answer(question, config, new RouteTable(config, selectRoutes(config, options.route ?? [])))
  const { decision, route, reasons } = result
  if (options.json) printJson({ decision, route: route?.label ?? null, reasons })
  else print(describe(result))
}

function readQuestion(url: string, options: Options) {
  const { method, ip, claims, device, principal, time, serviceAccount, clientCert, header = [] } = options
  const pairs = header.map((line) => /^([^:]+):(.*)$/s.exec(line)?.slice(1))
  if (pairs.includes(undefined)) {
    throw new UsageError('--header needs a colon.', "Write it as --header 'Origin: https://a.example'.")
  }
  const headers = Object.fromEntries(pairs as [string, string][])
  const flags = {
    url: url || ' ',
    method,
    ip,
    claims,
    provider: options.provider,
    auth_age: options.authAge,
    mcp_method: options.mcpMethod,
    mcp_tool: options.mcpTool,
    device,
    principal,
    time,
    headers,
    service_account: serviceAccount,
    client_cert_file: clientCert,
  }

  const problems = new Problems(() => ({ source: 'arguments' }))
  const reader = new Reader(problems, { readFile: readFromDisk, configFile: 'arguments', needsFiles: true })
  const given = Object.fromEntries(Object.entries(flags).filter(([, value]) => value !== undefined))
  const question = reader.section(strictSection(QUESTION_FIELDS), given, [])
  try {
    problems.warningsOrThrow()
  } catch (error) {
    const [first] = error instanceof ConfigError ? error.problems : []
    throw first ? new UsageError(`${first.key} ${first.cause}.`, first.fix) : error
  }
  return question
}

export function describe({
  decision,
  status,
  isForMachines,
  reasons,
  route,
  path,
  rules,
}: Explanation): string {
  const answered = isForMachines ? '401, for machines only' : status
  const upstreams = route?.to?.map(({ url }) => trimSlash(url.href)).join(', ')
  const lines = [
    `Route     ${printable(route?.label ?? 'none')}${upstreams ? ` → ${upstreams}` : ''}`,
    ...(path ? [`Path      ${printable(path)}`] : []),
    `Decision  ${paint(COLOURS[decision], decision)}${answered ? ` (${answered})` : ''}`,
    `Reasons   ${reasons.join(', ')}`,
    ...(route?.stepUp ? [`Step-up   ${printable(stepUpText(route.stepUp))}`] : []),
  ]
  return [...lines, ...rules.flatMap((rule) => ['', ...tree(rule, '', '')])].join('\n')
}

const stepUpText = (stepUp: StepUp): string =>
  Object.entries(stepUpParams(stepUp))
    .map(([name, value]) => `${name}=${value}`)
    .join(', ')

function tree({ label, holds, reasons, decisive, members }: Trace, branch: string, indent: string): string[] {
  const mark = holds === undefined ? paint('yellow', '?') : holds ? paint('green', '✓') : paint('red', '✗')
  const note =
    members.length > 0
      ? ''
      : `  ${paint('dim', reasons.join(', '))}${decisive ? paint('bold', '  ← decided') : ''}`
  const below = members.flatMap((member, index) => {
    const isLast = index === members.length - 1
    return tree(member, indent + (isLast ? '└─ ' : '├─ '), indent + (isLast ? '   ' : '│  '))
  })
  return [`${branch}${mark} ${printable(label)}${note}`, ...below]
}
