// `limen doctor` tries the config against the real provider, store, upstreams and certificates. Each file beside this
// one examines one of those, and gives its findings.

import { printable } from '../../common/text.ts'
import type { Config } from '../../config/config.ts'
import { causeOf, placeOf } from '../../config/problems.ts'
import type { ClientOptions } from '../client-options.ts'
import { type ConfigOption, tryConfig } from '../config-file.ts'
import { paint, plural, print, printJson } from '../output.ts'
import { examineAutocert } from './autocert.ts'
import { examineCertificates } from './certificates.ts'
import { attempt, type Finding, ok } from './finding.ts'
import { type LoginReport, signIn } from './login.ts'
import { examineProviders } from './provider.ts'
import { examineStore } from './store.ts'
import { examineUpstreams } from './upstreams.ts'

type Options = ConfigOption & ClientOptions & { envoy: boolean; login?: string | true; json?: boolean }

const COLORS = { ok: 'green', warning: 'yellow', broken: 'red', unknown: 'dim' } as const

export async function doctor(options: Options): Promise<void> {
  const findings: Finding[] = []
  const report = (more: Finding[]) => {
    findings.push(...more)
    if (!options.json) for (const finding of more) print(lineOf(finding))
  }

  const { config, aboutConfig } = examineConfig(options)
  const aboutStore = config && examineStore(config)
  // Opening the file store may run this command anew, so nothing is printed before.
  if (config?.databroker_storage_type === 'file') await aboutStore
  report(aboutConfig)
  let login: LoginReport | undefined
  if (config && aboutStore) {
    // A config without upstreams is for an Envoy of the operator's.
    const runsEnvoy =
      options.envoy && config.routes.every(({ to, redirect, response }) => to || redirect || response)
    const examinations = [examineProviders(config), aboutStore.then((one) => [one]), examineUpstreams(config)]
    for (const examination of examinations) report(await examination)
    report(examineCertificates(config, runsEnvoy))
    if (runsEnvoy) report(await examineAutocert(config))
  }
  if (config && options.login) {
    const target = options.login === true ? undefined : options.login
    let aboutClaims: Finding[] = []
    const finding = await attempt('login', 'Start "limen serve", and run this again.', async () => {
      ;({ findings: aboutClaims, report: login } = await signIn(config, target, options))
      return ok(`${login.user} has signed in at ${login.origin}`)
    })
    report([finding, ...aboutClaims])
  }

  const count = (status: Finding['status']) => findings.filter((finding) => finding.status === status).length
  if (count('broken') > 0) process.exitCode = 1
  if (options.json) return printJson({ ok: count('broken') === 0, findings, login })
  if (login) printLogin(login)
  print(
    `\n${count('broken') > 0 ? `${count('broken')} broken` : 'Nothing is broken'}, ${plural(count('warning'), 'warning')}.`,
  )
}

function examineConfig(options: Options): { config?: Config; aboutConfig: Finding[] } {
  const { file, config, problems } = tryConfig(options)
  const findings = problems.map(
    (problem): Finding => ({
      check: 'config',
      status: problem.severity === 'error' ? 'broken' : 'warning',
      detail: `${placeOf(problem)}: ${causeOf(problem)}`,
      fix: problem.fix,
    }),
  )
  if (!config) return { aboutConfig: findings }
  const summary = ok(`${file ?? 'the environment'} has ${plural(config.routes.length, 'route')}`)
  return { config, aboutConfig: [{ check: 'config', ...summary }, ...findings] }
}

function lineOf({ check, status, detail, fix }: Finding): string {
  const text = fix ? `${detail.replace(/\.$/, '')}. Fix: ${fix}` : detail
  return `${paint(COLORS[status], status.padEnd(7))}  ${check.padEnd(12)}  ${printable(text)}`
}

function printLogin({ claims, groups, missing_claims, routes }: LoginReport): void {
  const section = (title: string, lines: string[]) =>
    print(
      `\n${paint('bold', title)}\n${(lines.length > 0 ? lines : ['(none)']).map((line) => `  ${printable(line)}`).join('\n')}`,
    )
  section(
    'Claims that arrived',
    Object.entries(claims).map(([name, value]) => `${name}: ${JSON.stringify(value)}`),
  )
  section('Groups', [...groups])
  section('Claims that a policy reads, but that are missing', missing_claims)
  section(
    'Routes, for a GET of their first page',
    routes.map(({ route, decision, reasons }) => `${decision.padEnd(6)}  ${route}  (${reasons.join(', ')})`),
  )
}
