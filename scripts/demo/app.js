import { createServer } from 'node:http'
import { html } from 'hono/html'
import { createRemoteJWKSet, jwtVerify } from 'jose'
import { serveOnLoopback } from '../lib/processes.js'

const page = (
  claims,
  headers,
) => html`<!doctype html><html lang="en"><meta charset="utf-8"><title>Private app</title>
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">
<body style="font: 1rem/1.5 system-ui; max-width: 46rem; margin: 3rem auto; padding: 0 1rem">
<h1>Hello, ${claims.email}</h1>
<p>This app has no login code. It verified the assertion that Limen sent with your request.</p>
<p><a href="/.pomerium/">Your account</a> · <a href="/device">A page that needs a device</a> · <a href="/.pomerium/sign_out">Sign out</a></p>
<h2>Verified claims</h2><pre style="overflow: auto">${JSON.stringify(claims, null, 2)}</pre>
<h2>Request headers</h2><pre style="overflow: auto">${JSON.stringify(headers, null, 2)}</pre>`

/** What an upstream should do: trust the assertion only after checking it against Limen's published keys. */
export function startApp(publicUrl) {
  const keys = createRemoteJWKSet(new URL('/.well-known/pomerium/jwks.json', publicUrl))
  const { hostname } = new URL(publicUrl)

  const server = createServer(async (request, response) => {
    const assertion = request.headers['x-pomerium-jwt-assertion']
    const verified = await jwtVerify(assertion, keys, { issuer: hostname, audience: hostname }).catch(
      () => undefined,
    )
    if (!verified) return response.writeHead(401).end(`No valid assertion. Open ${publicUrl} instead.\n`)

    const headers = { ...request.headers, 'x-pomerium-jwt-assertion': '(verified)' }
    const wantsPage = request.headers.accept?.includes('text/html')
    response.writeHead(200, { 'content-type': wantsPage ? 'text/html' : 'application/json' })
    response.end(
      `${wantsPage ? page(verified.payload, headers) : JSON.stringify({ claims: verified.payload, headers }, null, 2)}\n`,
    )
  })
  return serveOnLoopback(server)
}
