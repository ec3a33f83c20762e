import { isLoopback } from '../common/hosts.ts'
import type { Config } from '../config/config.ts'
import type { Resource } from '../envoy/config/parts.ts'

const DEFAULT_MONITORING_PORT = 9193
const CONFIG_FOLDER = '/etc/limen'
const SECRETS_FOLDER = '/run/secrets/limen'
const DATA_FOLDER = '/var/lib/limen'

/** The keys that the Secret must have: the secrets that the config does not hold itself. */
export function missingSecrets(config: Config): string[] {
  const { defaultIdp: client } = config
  const needsSecret = client?.provider.path.length === 0 && !client.assertionKey && !client.assertionFile
  const needed = [
    'shared_secret',
    'cookie_secret',
    ...(needsSecret ? (['idp_client_secret'] as const) : []),
  ] as const
  return needed.filter((key) => !config[key])
}

/** Whether the operator has asked for metrics that can be scraped from outside the pod. */
export const servesMetrics = ({ metrics_address: address }: Config): boolean =>
  address !== undefined && address.host !== '::1' && !isLoopback(address.host)

/** A strategic merge patch that adds Limen to a Deployment's pods as a native sidecar. */
export function sidecarPatch(
  config: Config,
  { image, routeNames }: { image: string; routeNames: string[] },
): Resource {
  const port = config.metrics_address?.port ?? DEFAULT_MONITORING_PORT
  const probe = (path: string) => ({ httpGet: { path, port } })
  const container = {
    name: 'limen',
    image,
    restartPolicy: 'Always',
    args: [
      'serve',
      '--no-envoy',
      '-c',
      `${CONFIG_FOLDER}/config.yaml`,
      ...routeNames.flatMap((name) => ['--route', name]),
    ],
    env: [
      // The kubelet probes the pod's address, not its loopback.
      { name: 'METRICS_ADDRESS', value: `:${port}` },
      { name: 'DATA_DIR', value: DATA_FOLDER },
      ...missingSecrets(config).map((key) => ({
        name: `${key.toUpperCase()}_FILE`,
        value: `${SECRETS_FOLDER}/${key}`,
      })),
    ],
    ports: [{ name: 'limen-metrics', containerPort: port }],
    // No startupProbe: Istio sends probes through its proxy, which may itself start only after that probe passes.
    readinessProbe: { ...probe('/readyz'), periodSeconds: 2 },
    livenessProbe: { ...probe('/livez'), periodSeconds: 10, failureThreshold: 6 },
    resources: { requests: { cpu: '100m', memory: '128Mi' }, limits: { memory: '384Mi' } },
    securityContext: {
      runAsNonRoot: true,
      runAsUser: 1000,
      runAsGroup: 1000,
      readOnlyRootFilesystem: true,
      allowPrivilegeEscalation: false,
      capabilities: { drop: ['ALL'] },
      seccompProfile: { type: 'RuntimeDefault' },
    },
    volumeMounts: [
      { name: 'limen-config', mountPath: CONFIG_FOLDER, readOnly: true },
      { name: 'limen-secrets', mountPath: SECRETS_FOLDER, readOnly: true },
      { name: 'limen-data', mountPath: DATA_FOLDER },
    ],
  }
  const volumes = [
    { name: 'limen-config', configMap: { name: 'limen' } },
    { name: 'limen-secrets', secret: { secretName: 'limen', optional: missingSecrets(config).length === 0 } },
    { name: 'limen-data', emptyDir: {} },
  ]
  const metadata = {
    // Without Istio's proxy in front of every port, nothing would ask Limen.
    labels: { 'sidecar.istio.io/inject': 'true' },
    annotations: {
      'traffic.sidecar.istio.io/includeInboundPorts': '*',
      'traffic.sidecar.istio.io/excludeInboundPorts': servesMetrics(config) ? String(port) : '',
      // The kubelet's probes then come by way of Istio's agent, and need no open port.
      'sidecar.istio.io/rewriteAppHTTPProbers': 'true',
    },
  }
  return { spec: { template: { metadata, spec: { initContainers: [container], volumes } } } }
}
