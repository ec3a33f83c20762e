import { copyFileSync, mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { decodeJwt } from 'jose'
import { expect, onTestFinished, test } from 'vitest'
import { makeCertificate } from '../support/certificates.ts'
import { MEMBERS, useStack, withToken } from '../support/stack.ts'
import { startUpstream } from '../support/upstream.ts'
import { openWebSocket } from '../support/websocket.ts'

const stack = useStack(({ url }) => ({
  routes: [{ from: url('app'), policy: MEMBERS, allow_websockets: true }],
}))
const route = (changes) => ({ routes: [{ ...stack.limen.config.routes[0], ...changes }] })
const refusals = () => stack.limen.logged('the config was not reloaded').length

/** Runs `changes` under steady traffic and an open WebSocket, neither of which may notice. */
async function undisturbed(changes) {
  const credential = withToken((await stack.tokens()).jwt)
  const socket = await openWebSocket(stack.url('app', '/'), credential.headers)
  const statuses = new Set()
  let done = false
  const traffic = [1, 2, 3].map(async () => {
    while (!done)
      statuses.add(
        (await stack.get('app', '/', credential).catch((error) => ({ status: error.code }))).status,
      )
  })
  await changes(credential).finally(() => {
    done = true
  })
  await Promise.all(traffic)
  expect([...statuses]).toEqual([200])
  expect(await socket.echo('still here')).toBe('still here')
}

let swaps = 0
const WRITERS = {
  'written in place': (config) => writeFileSync(stack.limen.file, stack.limen.configText(config)),
  'renamed over': (config) => stack.limen.writeConfig(config),
  'swapped like a ConfigMap'(config) {
    const at = (name) => join(stack.limen.folder, name)
    const link = (target, name) => [symlinkSync(target, at('link')), renameSync(at('link'), at(name))]
    mkdirSync(at(`..${++swaps}`))
    writeFileSync(at(`..${swaps}/config.yaml`), stack.limen.configText(config))
    link(`..${swaps}`, '..data')
    if (swaps === 1) link('..data/config.yaml', 'config.yaml')
  },
}

test.each(Object.keys(WRITERS))('a file %s moves a route to new upstreams, unnoticed', (way) =>
  undisturbed(async (credential) => {
    for (const name of ['second', 'third']) {
      const upstream = stack.own(await startUpstream({ name }))
      await stack.limen.reconfigure(route({ to: upstream.url }), WRITERS[way])
      await expect.poll(async () => (await stack.get('app', '/', credential)).json().upstream).toBe(name)
    }
    await stack.limen.reconfigure(route({ to: stack.upstream.url }), WRITERS[way])
  }),
)

test('SIGHUP reloads', () =>
  undisturbed(async () => {
    await stack.limen.reconfigure({}, () => stack.limen.process.signal('SIGHUP'))
  }))

test('a renewed certificate, an added one and a listener setting take effect, unnoticed', () =>
  undisturbed(async () => {
    const renewed = await makeCertificate({ names: ['renewed.example'] })
    copyFileSync(renewed.keyFile, stack.certificate.keyFile)
    copyFileSync(renewed.certFile, stack.certificate.certFile)
    await expect
      .poll(async () => (await stack.get('app', '/ping')).certificate.subjectaltname)
      .toBe('DNS:renewed.example')

    const added = await makeCertificate({ names: ['wiki.limen.localhost'] })
    await stack.limen.reconfigure({
      timeout_idle: '1m',
      certificates: [{ cert: added.certFile, key: added.keyFile }],
    })
    await expect
      .poll(async () => (await stack.get('wiki', '/ping')).certificate.subjectaltname)
      .toBe('DNS:wiki.limen.localhost')
  }))

test('a broken file, an empty one and one that Envoy refuses are reported, and the old config keeps serving', () =>
  undisturbed(async () => {
    const { limen } = stack
    const refusedByEnvoy = route({
      health_checks: [{ tcp_health_check: { send: { text: 'not hex' } } }],
      set_response_headers: { 'x-new': 'value' },
    })
    for (const text of [
      'routes:\n  - from: [',
      '',
      limen.configText({ ...limen.config, ...refusedByEnvoy }),
    ]) {
      const before = refusals()
      writeFileSync(limen.file, text)
      await expect.poll(refusals).toBe(before + 1)
    }
    expect(limen.logged('not valid YAML')).toMatchObject([
      { level: 'error', line: 2, fix: expect.any(String) },
    ])
    await limen.reconfigure({})
  }))

test('a setting that needs a restart says so, and the rest is applied', async () => {
  const { address } = stack.limen.config
  onTestFinished(() => stack.limen.reconfigure({ address }))
  await stack.limen.reconfigure({ address: '127.0.0.1:1', cookie_name: 'renamed' })
  expect(stack.limen.logged('these settings change only with a restart').at(-1).settings).toEqual(['address'])
  expect((await stack.get('app', '/')).headers['set-cookie'][0]).toMatch(/^renamed_login_/)
})

test('a reload reaches a warm session: its assertion and its decision', async () => {
  await stack.limen.reconfigure(route({ pass_identity_headers: true }))
  const credential = withToken((await stack.tokens()).jwt)
  const assertion = async () =>
    decodeJwt((await stack.get('app', '/', credential)).json().headers['x-pomerium-jwt-assertion'])
  expect((await assertion()).jti).toBe((await assertion()).jti)

  await stack.limen.reconfigure({ jwt_issuer_format: 'uri', jwt_assertion_reuse: 0 })
  expect((await assertion()).iss).toBe('https://app.limen.localhost/')
  expect((await assertion()).jti).not.toBe((await assertion()).jti)

  await stack.limen.reconfigure(route({ policy: [MEMBERS, { deny: { or: [{ groups: 'staff' }] } }] }))
  expect((await stack.get('app', '/', credential)).status).toBe(403)
})
