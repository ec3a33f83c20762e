import { loadConfig } from '../config/load.ts'
import { ConfigError, type Problem } from '../config/problems.ts'
import { type ConfigOption, configFile } from './config-file.ts'
import { paint, plural, print, printJson, printProblems } from './output.ts'

export function check(options: ConfigOption & { envoy: boolean; json?: boolean }): void {
  const file = configFile(options)
  let problems: readonly Problem[]
  let routes = 0
  try {
    const loaded = loadConfig({
      file,
      environment: process.env,
      purpose: options.envoy ? 'either' : 'sidecar',
    })
    problems = loaded.warnings
    routes = loaded.config.routes.length
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error
    problems = error.problems
  }
  const errors = problems.filter(({ severity }) => severity === 'error').length
  if (errors > 0) process.exitCode = 1
  if (options.json) {
    printJson({ valid: errors === 0, problems })
    return
  }

  printProblems(problems)
  const verdict =
    errors > 0
      ? `${paint('red', 'is not valid')}: ${plural(errors, 'error')}`
      : `${paint('green', 'is valid')}: ${plural(routes, 'route')}`
  const warnings = problems.length - errors
  print(`${file ?? 'The environment'} ${verdict}${warnings > 0 ? `, ${plural(warnings, 'warning')}` : ''}.`)
}
