import { existsSync } from 'node:fs'
import type { Purpose } from '../config/checks.ts'
import type { Config } from '../config/config.ts'
import { isOfAnotherProgram } from '../config/foreign-variables.ts'
import { loadConfig } from '../config/load.ts'
import { ConfigError, type Problem } from '../config/problems.ts'
import { printProblems } from './output.ts'

export const DEFAULT_CONFIG_FILE = 'config.yaml'

export interface ConfigOption {
  config?: string
}

/** Nothing if the environment holds the whole config. */
export function configFile({ config }: ConfigOption): string | undefined {
  const inEnvironment = ['ROUTES', 'POLICY'].some((name) => {
    const value = process.env[name]
    return value && !isOfAnotherProgram(name, value)
  })
  return config ?? (inEnvironment && !existsSync(DEFAULT_CONFIG_FILE) ? undefined : DEFAULT_CONFIG_FILE)
}

export function readConfig(options: ConfigOption, purpose: Purpose, { quiet = false } = {}): Config {
  const { config, warnings } = loadConfig({ file: configFile(options), environment: process.env, purpose })
  if (!quiet) printProblems(warnings)
  return config
}

/** For a command that reports on the config. There is none if a problem is an error. */
export function tryConfig(options: ConfigOption & { envoy: boolean }): {
  file: string | undefined
  config?: Config
  problems: readonly Problem[]
} {
  const file = configFile(options)
  try {
    const purpose = options.envoy ? 'either' : 'sidecar'
    const { config, warnings } = loadConfig({ file, environment: process.env, purpose })
    return { file, config, problems: warnings }
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error
    return { file, problems: error.problems }
  }
}
