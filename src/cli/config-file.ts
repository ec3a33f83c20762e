import { existsSync } from 'node:fs'
import type { Purpose } from '../config/checks.ts'
import type { Config } from '../config/config.ts'
import { loadConfig } from '../config/load.ts'
import { printProblems } from './output.ts'

export const DEFAULT_CONFIG_FILE = 'config.yaml'

export interface ConfigOption {
  config?: string
}

/** Nothing if the environment holds the whole config. */
export function configFile({ config }: ConfigOption): string | undefined {
  const inEnvironment = process.env.ROUTES || process.env.POLICY
  return config ?? (inEnvironment && !existsSync(DEFAULT_CONFIG_FILE) ? undefined : DEFAULT_CONFIG_FILE)
}

export function readConfig(options: ConfigOption, purpose: Purpose, { quiet = false } = {}): Config {
  const { config, warnings } = loadConfig({ file: configFile(options), environment: process.env, purpose })
  if (!quiet) printProblems(warnings)
  return config
}
