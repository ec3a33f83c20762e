import type { Config } from '../config/config.ts'
import { bodyNotes, type Workload } from '../kubernetes/istio.ts'
import { waypointResources } from '../kubernetes/waypoint.ts'
import { print, remark } from './output.ts'
import { comment, indented, toYaml } from './yaml.ts'

export interface WaypointOptions {
  waypoint?: string | true
  service?: string[]
  limenService?: string
  trustDomain?: string
  meshConfig?: boolean
}

export function printWaypoint(config: Config, workload: Workload, options: WaypointOptions): void {
  const { service: services = [], limenService = 'limen', trustDomain = 'cluster.local' } = options
  const name = typeof options.waypoint === 'string' ? options.waypoint : 'waypoint'
  const resources = waypointResources(config, workload, { name, services, limenService, trustDomain })
  const meshConfig = toYaml(resources.meshConfig)
  if (options.meshConfig) {
    print(meshConfig)
    return
  }
  if (new Set(config.routes.map(({ from }) => from.host)).size > 1) {
    remark(
      "warning: the config has several hosts, and a waypoint picks the app by address. Give each app its own Limen, with the chart's routeNames, or a forged Host header can pick another app's policy.",
    )
  }
  const steps = comment(
    `Run Limen as the Service ${limenService} in ${workload.namespace}, with the Helm chart. Before you apply this, add the`,
    'provider to meshConfig (--mesh-config prints it alone):',
    indented(meshConfig),
    '',
    'The pods then refuse all but the waypoint. So have each of their Services use it, for ingress traffic too:',
    `  kubectl -n ${workload.namespace} label service ${services.join(' ') || 'YOUR_APP'} istio.io/use-waypoint=${name} istio.io/ingress-use-waypoint=true`,
    ...(services.length > 0
      ? ['Any other Service that uses this waypoint and leads to these pods is not checked.']
      : []),
    ...bodyNotes(resources.body),
  )
  print(`${steps}\n${resources.documents.map(toYaml).join('\n---\n')}`)
}
