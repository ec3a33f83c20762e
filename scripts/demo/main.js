// A private app behind Limen and stock Envoy, with a local identity provider, all on loopback.
import { Limen } from '../lib/limen.js'
import { freePort, isFree } from '../lib/processes.js'
import { startProvider } from '../lib/provider.js'
import { startApp } from './app.js'

const [ALLOWED, DENIED] = ['allowed@example.com', 'denied@example.org']
const PREFERRED_PORT = 8080

const port = Number(process.env.PORT) || ((await isFree(PREFERRED_PORT)) ? PREFERRED_PORT : await freePort())
// Two names for this machine that need no DNS, and that a browser treats as two sites.
const [appUrl, authenticateUrl] = [`http://localhost:${port}`, `http://127.0.0.1:${port}`]

const provider = await startProvider({
  redirectUris: [`${authenticateUrl}/oauth2/callback`],
  note: `Try ${ALLOWED} or ${DENIED}.`,
  accounts: new Map([
    [
      ALLOWED,
      { email: ALLOWED, email_verified: true, name: 'Demo User', groups: ['engineering', 'on-call'] },
    ],
    [DENIED, { email: DENIED, email_verified: true, name: 'Demo Guest', groups: [] }],
  ]),
})
const app = await startApp(appUrl)

const route = { from: appUrl, to: `http://127.0.0.1:${app.port}` }
const member = { domain: { is: 'example.com' } }
const limen = new Limen({
  address: `127.0.0.1:${port}`,
  insecure_server: true,
  authenticate_service_url: authenticateUrl,
  ...provider.settings,
  pass_identity_headers: true,
  jwt_claims_headers: ['email', 'groups'],
  routes: [
    {
      name: 'Device demo',
      ...route,
      prefix: '/device',
      policy: { allow: { and: [member, { device: { type: 'any' } }] } },
    },
    { name: 'Demo app', ...route, policy: { allow: { or: [member] } } },
  ],
})

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, async () => {
    await limen.stop()
    process.exit(0)
  })
}

await limen.start().catch((error) => {
  console.error(error.message)
  process.exit(1)
})
console.log(`
Open ${appUrl} and sign in, with any password, as

  ${ALLOWED}   who is let in
  ${DENIED}    who is turned away

From a script:

  curl -H "Authorization: Pomerium $(node dist/cli/main.js token ${appUrl})" ${appUrl}

Edit ${limen.file} to see a change take effect. Ctrl-C stops everything.`)

// Shows what is wrong with an edited config.
let shown = limen.process.stdout.length
setInterval(() => {
  const lines = limen.process.stdout.slice(shown).split('\n').slice(0, -1)
  shown += lines.reduce((length, line) => length + line.length + 1, 0)
  for (const line of lines) if (!line.includes('"msg":"decision"')) console.log(line)
}, 250)

process.exitCode = (await limen.process.exited) === 0 ? 0 : 1
console.error(limen.process.stderr)
process.exit()
