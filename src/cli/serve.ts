import { tuneEngine } from '../server/engine.ts'
import { type ConfigOption, configFile } from './config-file.ts'
import { UsageError } from './output.ts'

export async function serveCommand(
  options: ConfigOption & { envoy: boolean; route?: string[] },
): Promise<void> {
  const { envoy: runsEnvoy, route: routeNames = [] } = options
  if (runsEnvoy && routeNames.length > 0) throw new UsageError('--route is for a sidecar.', 'Add --no-envoy.')
  tuneEngine()
  const { serve } = await import('../server/serve.ts')
  return serve({ file: configFile(options), runsEnvoy, routeNames })
}
