import { type ConfigOption, tryConfig } from './config-file.ts'
import { paint, plural, print, printJson, printProblems } from './output.ts'

export function check(options: ConfigOption & { envoy: boolean; json?: boolean }): void {
  const { file, config, problems } = tryConfig(options)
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
      : `${paint('green', 'is valid')}: ${plural(config?.routes.length ?? 0, 'route')}`
  const warnings = problems.length - errors
  print(`${file ?? 'The environment'} ${verdict}${warnings > 0 ? `, ${plural(warnings, 'warning')}` : ''}.`)
}
