import { existsSync } from 'node:fs'
import { loadConfig } from '../config/load.ts'
import { bodyNotes, istioResources } from '../kubernetes/istio.ts'
import { missingSecrets, servesMetrics, sidecarPatch } from '../kubernetes/sidecar-patch.ts'
import { selectRoutes } from '../routing/select.ts'
import { type ConfigOption, DEFAULT_CONFIG_FILE, readConfig } from './config-file.ts'
import { printWaypoint, type WaypointOptions } from './istio-waypoint.ts'
import { print, remark, UsageError } from './output.ts'
import { comment, indented, toYaml } from './yaml.ts'

interface Options extends ConfigOption, WaypointOptions {
  selector?: string[]
  namespace: string
  envoyFilter?: boolean
  streams?: boolean
  http?: boolean
  meshConfig?: boolean
  patch?: boolean
  image: string
  route?: string[]
}

const SERVER_FIRST =
  "Istio closes it at the client's first byte. If a server there speaks first, use --envoy-filter or a NetworkPolicy."

function parseLabels(selectors: string[]): Record<string, string> {
  const pairs = selectors.flatMap((selector) => selector.split(','))
  const labels = pairs.map((pair) => /^([\w./-]+)=([\w.-]*)$/.exec(pair.trim())?.slice(1))
  if (labels.includes(undefined)) {
    throw new UsageError('--selector needs key=value.', 'Write it as --selector app=wiki.')
  }
  return Object.fromEntries(labels as [string, string][])
}

function requireUsableNames({ namespace, waypoint, service, limenService, trustDomain }: Options): void {
  if (!waypoint && (service || limenService || trustDomain)) {
    throw new UsageError(
      '--service, --limen-service and --trust-domain are for ambient mode.',
      'Add --waypoint.',
    )
  }
  const names = { namespace, waypoint, service, 'limen-service': limenService }
  for (const [flag, value] of Object.entries(names)) {
    const isName = (name: unknown) =>
      typeof name !== 'string' || /^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/.test(name)
    if (![value].flat().every(isName)) {
      throw new UsageError(
        `--${flag} is not the name of a ${flag.replace('limen-', '')}.`,
        'Use lower-case letters, digits and hyphens.',
      )
    }
  }
}

export function istio(options: Options): void {
  const { namespace, selector = [], image, route: routeNames = [] } = options
  if (selector.length === 0 && !options.meshConfig && !options.patch) {
    throw new UsageError(
      '--selector is missing.',
      "Name a label of the workload's pods, as in --selector app=wiki.",
    )
  }
  requireUsableNames(options)
  const labels = parseLabels(selector)
  // Whoever uses the chart has values and no config file, and a waypoint's resources need little from one.
  const lacksConfig = options.waypoint && !options.config && !existsSync(DEFAULT_CONFIG_FILE)
  const config = lacksConfig
    ? loadConfig({ file: undefined, environment: process.env, purpose: 'offline' }).config
    : readConfig(options, 'offline')
  if (options.waypoint) {
    if (routeNames.length > 0) {
      remark("warning: --route has no effect on a waypoint. Confine its Limen with the chart's routeNames.")
    }
    printWaypoint(config, { namespace, labels }, options)
    return
  }
  const routes = selectRoutes(config, routeNames)
  const hosts = new Set(routes.map(({ from }) => from.host))
  const resources = istioResources(config, { namespace, labels }, { routes, overHttp: options.http })
  const meshConfig = toYaml(resources.meshConfig)
  if (options.meshConfig) {
    print(meshConfig)
    return
  }

  if (hosts.size > 1 && routeNames.length === 0) {
    remark(
      "warning: the config has several hosts. Pass --route NAME, or a forged Host header can pick another app's policy.",
    )
  }
  if (servesMetrics(config)) {
    remark(
      'warning: metrics_address is left open to the cluster, so that it can be scraped. Limit it with a NetworkPolicy.',
    )
  }
  const patch = toYaml(sidecarPatch(config, { image, routeNames }))
  const secrets = missingSecrets(config).map((key) => `--from-file=${key}`)
  const patchSteps = [
    `  kubectl -n ${namespace} create configmap limen --from-file=config.yaml=YOUR_CONFIG`,
    ...(secrets.length > 0
      ? [`  kubectl -n ${namespace} create secret generic limen ${secrets.join(' ')}`]
      : []),
    `  kubectl -n ${namespace} patch deployment YOUR_APP --patch-file patch.yaml`,
  ]
  if (options.patch) {
    print(`${comment('Save this as patch.yaml, then:', ...patchSteps)}\n${patch}`)
    return
  }

  const meshSteps = [
    'Before you apply this, add the provider to meshConfig (--mesh-config prints it alone):',
    indented(meshConfig),
    'A workload may have one CUSTOM provider; with two, Istio denies everything. Look for others with:',
    "  kubectl get authorizationpolicy -A -o custom-columns='NS:.metadata.namespace,NAME:.metadata.name,PROVIDER:.spec.provider.name'",
    '',
  ]
  const steps = [
    ...(options.envoyFilter ? [] : meshSteps),
    'Limen then guards every port of these pods. One that Istio does not treat as HTTP is closed.',
    ...(options.envoyFilter || options.http ? [] : [SERVER_FIRST]),
    ...bodyNotes(resources.body),
    `If a Sidecar resource limits egress, it must list ./${resources.host}.`,
    '',
    'Add the sidecar container with this patch (--patch prints it alone):',
    indented(patch),
  ]
  const documents = [
    resources.serviceEntry,
    options.envoyFilter ? resources.envoyFilter : resources.authorizationPolicy,
    resources.destinationRule,
    ...(options.streams ? [resources.streamsEnvoyFilter] : []),
    ...(options.http ? [resources.httpEnvoyFilter] : []),
  ]
  print(`${comment(...steps)}\n${documents.map(toYaml).join('\n---\n')}`)
}
