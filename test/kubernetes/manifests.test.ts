import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { Limen } from '../../scripts/lib/limen.js'
import { LIMEN, ROOT } from '../../scripts/lib/paths.js'
import { runToEnd, scratchFolder } from '../../scripts/lib/processes.js'
import { load } from '../support/config.ts'
import { documentsOf, schemaFaults } from '../support/schemas.ts'

const read = (name) => readFileSync(join(ROOT, 'envoy', name), 'utf8')

const asDeployment = ({ spec }) => ({
  apiVersion: 'apps/v1',
  kind: 'Deployment',
  spec: {
    selector: {},
    template: { ...spec.template, spec: { containers: [{ name: 'app' }], ...spec.template.spec } },
  },
})

describe('the examples', () => {
  const files = readdirSync(join(ROOT, 'envoy'), { recursive: true }).filter((name) =>
    /^(?!helm).*\.yaml$/.test(name),
  )
  const resources = files.flatMap((name) => documentsOf(read(name))).filter(({ kind }) => kind)

  test('hold against the schemas of Kubernetes, Istio, Gateway API and Envoy Gateway', async () => {
    expect(new Set(resources.map(({ kind }) => kind))).toEqual(
      new Set([
        'ServiceEntry',
        'AuthorizationPolicy',
        'EnvoyFilter',
        'Gateway',
        'VirtualService',
        'HTTPRoute',
        'DestinationRule',
        'NetworkPolicy',
      ]),
    )
    expect(await schemaFaults([...resources, asDeployment(parse(read('istio-sidecar/patch.yaml')))])).toBe('')
  })

  test('a misspelt key would not pass', async () => {
    const misspelt = documentsOf(read('envoy-gateway/resources.yaml').replace('hostnames', 'hostnmes'))
    expect(await schemaFaults(misspelt)).toContain('hostnmes')
  })

  // No package publishes MeshConfig's schema; these are the fields of EnvoyExternalAuthorizationGrpcProvider.
  test("the sidecar's policy names its one provider, which fails closed", () => {
    const { spec } = documentsOf(read('istio-sidecar/resources.yaml')).find(
      ({ kind }) => kind === 'AuthorizationPolicy',
    )
    const envoyExtAuthzGrpc = {
      service: expect.any(String),
      port: 9191,
      timeout: '10s',
      failOpen: false,
      statusOnError: '503',
    }
    expect(parse(read('istio-sidecar/mesh-config.yaml'))).toEqual({
      extensionProviders: [{ name: spec.provider.name, envoyExtAuthzGrpc }],
    })
  })

  test('leave no way around a gateway or a waypoint', () => {
    for (const folder of ['istio-gateway', 'envoy-gateway']) {
      const { spec } = documentsOf(read(`${folder}/resources.yaml`)).find(
        ({ kind }) => kind === 'NetworkPolicy',
      )
      expect(spec).toMatchObject({
        podSelector: { matchLabels: { app: 'wiki' } },
        ingress: [{ from: [{ podSelector: {} }] }],
      })
    }
    const ambient = documentsOf(read('istio-ambient/resources.yaml')).filter(
      ({ kind }) => kind === 'AuthorizationPolicy',
    )
    expect(ambient.map(({ spec }) => [spec.action, 'targetRefs' in spec, 'selector' in spec])).toEqual([
      ['CUSTOM', true, false],
      ['DENY', false, true],
    ])
  })

  test('their Limen configs load without a warning', () => {
    const configs = files.filter((name) => name.endsWith('limen.yaml')).map(read)
    expect(
      configs.map(
        (text) => load(text, { purpose: 'sidecar', environment: { IDP_CLIENT_SECRET: 's' } }).warnings,
      ),
    ).toEqual([[], [], [], []])
  })
})

describe('limen istio', () => {
  const routes = ['a', 'b'].map((name) => ({
    name,
    from: `https://${name}.example`,
    allow_public_unauthenticated_access: true,
  }))
  const limen = new Limen({
    ext_authz_address: '127.0.0.1:7001',
    metrics_address: '127.0.0.1:7003',
    grpc_client_timeout: '3s',
    routes,
  })
  const print = (...flags) =>
    limen.run('istio', '--selector', 'app=web,live=on', '--selector', 'v=1', '--namespace', 'shop', ...flags)

  test('takes its ports from the config, and keeps label values as strings', async () => {
    const [entry, policy] = documentsOf((await print()).stdout)
    const [provider] = parse((await print('--mesh-config')).stdout).extensionProviders
    expect(entry.spec.ports[0].number).toBe(7001)
    expect(provider.envoyExtAuthzGrpc).toMatchObject({
      service: `shop/${entry.spec.hosts[0]}`,
      port: 7001,
      timeout: '3s',
    })
    expect(policy.spec).toEqual({
      action: 'CUSTOM',
      provider: { name: provider.name },
      rules: [{}],
      selector: { matchLabels: { app: 'web', live: 'on', v: '1' } },
    })
    expect((await print('--envoy-filter')).stdout).toContain(
      `cluster_name: outbound|7001||${entry.spec.hosts[0]}`,
    )
  })

  test.each([[[]], [['--envoy-filter']]])(
    'with %j exempts its own port from a mesh-wide rule for mutual TLS',
    async (flags) => {
      const [entry, , rule] = documentsOf((await print(...flags)).stdout)
      expect(rule).toMatchObject({
        kind: 'DestinationRule',
        spec: { host: entry.spec.hosts[0], trafficPolicy: { tls: { mode: 'DISABLE' } } },
      })
    },
  )

  test('--streams adds a filter that comes after ext_authz, asks the same Limen and fails closed', async () => {
    const without = documentsOf((await print('--envoy-filter')).stdout)
    const documents = documentsOf((await print('--envoy-filter', '--streams')).stdout)
    const [entry, checks, , { metadata, spec }] = documents
    expect(documents.slice(0, -1)).toEqual(without)
    expect(metadata.name).not.toBe(checks.metadata.name)
    expect(spec.priority).toBeGreaterThan(checks.spec.priority ?? 0)
    expect(spec).toMatchObject({
      workloadSelector: checks.spec.workloadSelector,
      configPatches: [{ match: checks.spec.configPatches[0].match, patch: { operation: 'INSERT_BEFORE' } }],
    })
    expect(JSON.stringify(spec)).toContain(`"cluster_name":"outbound|7001||${entry.spec.hosts[0]}"`)
    expect(JSON.stringify(spec)).toContain('"failure_mode_allow":false')
  })

  test.each([[['--mesh-config']], [['--patch']], [['--waypoint', 'edge', '--service', 'web']]])(
    '--streams is refused with %j, which would leave it out',
    async (flags) => {
      const { status, stderr } = await print('--streams', ...flags)
      expect([status, stderr]).toEqual([2, expect.stringContaining('--streams')])
    },
  )

  test('--waypoint checks the named Services, and closes the pods to all but that waypoint', async () => {
    const flags = [
      '--waypoint',
      'edge',
      '--service',
      'web',
      '--service',
      'api',
      '--limen-service',
      'auth',
      '--trust-domain',
      'corp.example',
    ]
    const { stdout, stderr } = await print(...flags)
    const [gateway, custom, deny, rule] = documentsOf(stdout)
    const [provider] = parse((await print(...flags, '--mesh-config')).stdout).extensionProviders
    expect(provider.envoyExtAuthzGrpc).toMatchObject({
      service: 'auth.shop.svc.cluster.local',
      port: 9191,
      statusOnError: '503',
    })
    expect([gateway.metadata.name, rule.spec.host, stderr]).toEqual([
      'edge',
      'auth.shop.svc.cluster.local',
      expect.stringContaining('forged Host'),
    ])
    expect(custom.spec).toEqual({
      action: 'CUSTOM',
      provider: { name: provider.name },
      rules: [{}],
      targetRefs: ['web', 'api'].map((name) => ({ group: '', kind: 'Service', name })),
    })
    expect(deny.spec).toMatchObject({
      selector: { matchLabels: { app: 'web' } },
      rules: [{ from: [{ source: { notPrincipals: ['corp.example/ns/shop/sa/edge'] } }] }],
    })
    expect(await schemaFaults([gateway, custom, deny, rule])).toBe('')
  })

  test('--waypoint needs no config', async () => {
    const args = [LIMEN, 'istio', '--waypoint', '--selector', 'app=web']
    expect(await runToEnd(process.execPath, args, { cwd: scratchFolder() })).toMatchObject({
      status: 0,
      stderr: '',
    })
  })

  test('--waypoint says that --route has no effect', async () => {
    expect((await print('--waypoint', '--route', 'any')).stderr).toContain('--route has no effect')
  })

  test.each([[['--service', 'web']], [['--waypoint', 'Edge!']], [['--waypoint', '--patch']]])(
    'refuses %j',
    async (flags) => {
      expect(await print(...flags)).toMatchObject({ status: 2, stdout: '' })
    },
  )

  test('the EnvoyFilter has a patch for each filter with which Istio forwards TCP', async () => {
    const [, { spec }] = documentsOf((await print('--envoy-filter')).stdout)
    const replaced = spec.configPatches.filter(({ patch }) => patch.operation === 'REPLACE')
    expect(replaced.map(({ match }) => match.listener.filterChain.filter.name)).toEqual([
      'envoy.filters.network.tcp_proxy',
      'envoy.filters.network.redis_proxy',
    ])
  })

  test('the sidecar is native, locked down, confined to its routes, and probed where the kubelet can reach it', async () => {
    const { stdout, stderr } = await print('--patch', '--route', 'a')
    expect(parse(stdout).spec.template.spec.initContainers).toMatchObject([
      {
        restartPolicy: 'Always',
        args: expect.arrayContaining(['--no-envoy', '--route', 'a']),
        env: expect.arrayContaining([{ name: 'METRICS_ADDRESS', value: ':7003' }]),
        readinessProbe: { httpGet: { port: 7003 } },
        securityContext: { runAsNonRoot: true, readOnlyRootFilesystem: true },
      },
    ])
    expect([stderr, (await print('--patch')).stderr]).toEqual(['', expect.stringContaining('forged Host')])
  })

  test.each([
    [undefined, ''],
    ['127.0.0.1:7003', ''],
    [':7003', '7003'],
  ])(
    "with metrics_address %s, the ports that go around Istio's proxy are %j",
    async (metrics_address, excluded) => {
      const { stdout, stderr } = await new Limen({ metrics_address, routes }).run(
        'istio',
        '--patch',
        '--route',
        'a',
      )
      expect(parse(stdout).spec.template.metadata).toEqual({
        labels: { 'sidecar.istio.io/inject': 'true' },
        annotations: {
          'traffic.sidecar.istio.io/includeInboundPorts': '*',
          'traffic.sidecar.istio.io/excludeInboundPorts': excluded,
          'sidecar.istio.io/rewriteAppHTTPProbers': 'true',
        },
      })
      expect(stderr.includes('NetworkPolicy')).toBe(excluded !== '')
    },
  )
})

describe('request bodies in Istio', () => {
  const policy = { allow: { or: [{ source_ip: '10.0.0.0/8' }] } }
  const app = { from: 'https://app.example', policy }
  const mcp = { ...app, mcp: { server: {} } }
  const guarded = { ...mcp, policy: { ...policy, deny: { or: [{ mcp_tool: 'drop' }] } } }
  const START = { maxRequestBytes: 30720, allowPartialMessage: true, packAsBytes: true }

  test.each([
    ['an app', app, undefined],
    ['an MCP server', mcp, START],
    ['one with a rule on tools', guarded, { ...START, maxRequestBytes: 4194304, allowPartialMessage: false }],
  ])('are sent for %s as far as it needs them', async (_, route, sent) => {
    const limen = new Limen({ routes: [route] })
    for (const flags of [[], ['--waypoint', '--selector', 'app=a']]) {
      const { extensionProviders } = parse((await limen.run('istio', '--mesh-config', ...flags)).stdout)
      expect(extensionProviders[0].envoyExtAuthzGrpc.includeRequestBodyInCheck).toEqual(sent)
    }
    const { stdout } = await limen.run('istio', '--selector', 'app=a', '--envoy-filter')
    expect([stdout.includes('with_request_body'), stdout.includes('gets 413')]).toEqual([
      !!sent,
      route === guarded,
    ])
  })
})

test('--http gives resources that fit the schemas, and a provider that fails closed and copies the right headers', async () => {
  const routes = [
    {
      from: 'https://app.example',
      allow_public_unauthenticated_access: true,
      set_request_headers: { 'X-Key': 'k' },
    },
  ]
  const limen = new Limen({ routes, forward_auth_address: '127.0.0.1:9194', ext_authz_address: 'none' })
  const resources = documentsOf((await limen.run('istio', '--http', '--selector', 'app=a')).stdout)
  expect([await schemaFaults(resources), resources[0].spec.ports]).toEqual([
    '',
    [{ name: 'http', number: 9194, protocol: 'HTTP' }],
  ])
  expect(
    parse((await limen.run('istio', '--http', '--mesh-config')).stdout).extensionProviders,
  ).toMatchObject([
    {
      name: resources[1].spec.provider.name,
      envoyExtAuthzHttp: {
        port: 9194,
        pathPrefix: '/envoy',
        failOpen: false,
        headersToUpstreamOnAllow: expect.arrayContaining(['x-pomerium-*', 'cookie', 'x-key']),
      },
    },
  ])
  expect(JSON.stringify(resources.at(-1))).toContain('BlackHoleCluster')
  expect((await limen.run('istio', '--selector', 'app=a')).stderr).toContain('pass --http')
  expect((await new Limen({ routes }).run('istio', '--http', '--mesh-config')).stderr).toContain(
    'Set forward_auth_address',
  )
})
