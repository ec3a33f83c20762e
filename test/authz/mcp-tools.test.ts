import fc from 'fast-check'
import { expect, test } from 'vitest'
import { readMessage } from '../../src/authz/mcp/message.ts'
import { outerKeys } from '../../src/authz/mcp/outer-keys.ts'
import { assemble, memberRoute } from '../support/assemble.ts'
import { problemsOf } from '../support/config.ts'
import { runs } from '../support/runs.ts'

const DENY_DROP = { deny: { or: [{ mcp_tool: 'drop' }] } }
const call = (name, more = '') =>
  `{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"${name}"${more}}}`
const routeWith = (policy, server = { max_request_bytes: 1000 }) =>
  memberRoute('app', { mcp: { server }, policy })

async function setUp(policy, server) {
  const limen = assemble({ routes: [routeWith(policy, server)] })
  const { jwt } = await limen.services.programmatic.issue(await limen.signIn())
  const post = (body, headers = {}, method = 'POST') =>
    limen.check({
      method,
      rawBody: Buffer.from(body),
      headers: { authorization: `Pomerium ${jwt}`, 'content-type': 'application/json', ...headers },
    })
  return { limen, post }
}

test('a denied call gets a JSON-RPC error, and the log names the method and the tool', async () => {
  const { limen, post } = await setUp(DENY_DROP)
  const { status, body } = await post(call('dr\\u006fp'))
  expect([status, JSON.parse(body)]).toMatchObject([
    200,
    { id: 7, error: { code: -32602, data: { request_id: expect.any(String) } } },
  ])
  expect((await post(call('read', ',"arguments":{"name":"drop","a":1,"a":"secret"}'))).status).toBe('allowed')
  expect(limen.logged.slice(-2)).toMatchObject([
    { decision: 'deny', mcp_method: 'tools/call', mcp_tool: 'drop' },
    { decision: 'allow', mcp_method: 'tools/call', mcp_tool: 'read' },
  ])
  expect((await post(call('drop').replace('"id":7,', ''))).status).toBe(403)
})

test('a deny rule with not_in lists the allowed tools, and leaves the rest of the protocol alone', async () => {
  const { post } = await setUp({ deny: { and: [{ mcp_tool: { not_in: ['read'] } }] } })
  const others = [
    await post('{"jsonrpc":"2.0","id":1,"method":"initialize","params":{}}', { 'mcp-method': 'initialize' }),
    await post('{"jsonrpc":"2.0","id":1,"result":{}}'),
    await post('', {}, 'GET'),
    await post('', { 'content-length': '0' }, 'DELETE'),
    await post(call('read'), {
      'mcp-name': `=?base64?${btoa('read')}?=`,
      'content-type': 'application/json; charset=UTF-8',
    }),
  ]
  expect(others.map(({ status }) => status)).toEqual(Array(5).fill('allowed'))
  expect((await post(call('write'))).status).toBe(200)
})

const READ = call('read')
const UNCLEAR = [
  ['body-too-large', call('read', `,"a":"${'x'.repeat(1000)}"`)],
  ['body-too-large', READ, { 'content-length': '5000' }],
  ['body-too-large', call('read', `,"a":"${'x'.repeat(1000)}"`), { 'content-length': '10' }],
  ['body-missing', ''],
  ['body-missing', '', { 'content-length': '50' }, 'GET'],
  ['body-missing', '', { 'transfer-encoding': 'chunked' }, 'GET'],
  ['body-cut-short', READ, { 'x-envoy-auth-partial-body': 'true' }],
  ['body-cut-short', READ, { 'content-length': '500' }],
  ['body-encoded', READ, { 'content-encoding': 'gzip' }],
  ['body-encoded', call('+AGQ-rop'), { 'content-type': 'application/json; charset=utf-7' }],
  ['body-encoded', READ, { 'content-type': 'application/x-www-form-urlencoded' }],
  ['body-encoded', Buffer.from(call('dr\xffop'), 'latin1')],
  ['body-batched', ` [${READ}]`],
  ['body-malformed', `\ufeff${READ}`],
  ['body-malformed', READ + call('drop')],
  ['body-malformed', READ.slice(0, -1)],
  ['body-malformed', call('read', `,"a":${'['.repeat(200)}${']'.repeat(200)}`)],
  ['body-malformed', '{"id":1,"method":"tools/call","params":["drop"]}'],
  ['body-malformed', '{"id":1,"method":"tools/call","params":{"name":["drop"]}}'],
  ['body-malformed', '{"id":1,"method":["tools/call"],"result":1,"params":{"name":"drop"}}'],
  ['body-malformed', 'null'],
  ['body-malformed', '{"id":1,"params":{"name":"drop"}}'],
  ['body-ambiguous', call('drop', ',"name":"read"')],
  ['body-ambiguous', call('drop', ',"n\\u0061me":"read"')],
  ['body-ambiguous', call('read', ',"Name":"drop"')],
  ['body-ambiguous', call('read', ',"name\\u0000x":"drop"')],
  ['body-ambiguous', `${READ.slice(0, -1)},"param\u017f":{"name":"drop"}}`],
  ['body-ambiguous', `${call('drop').slice(0, -1)},"method":"ping"}`],
  ['body-ambiguous', '{"result":1,"Method":"tools/call","params":{"name":"drop"}}'],
  ['body-ambiguous', `{"result":1,"__proto__":${call('drop')}}`],
  ['body-ambiguous', call('drop').replace('tools/call', 'Tools/Call')],
  ['body-ambiguous', call('read', ',"\uff4eame":"drop"')],
  ['body-ambiguous', call('drop ')],
  ['body-ambiguous', call(' drop')],
  ['body-ambiguous', call('drop\\ud800')],
  ['body-ambiguous', call('drop\\u0000')],
  ['headers-differ', READ, { 'mcp-name': 'drop' }],
  ['headers-differ', READ, { 'mcp-name': `=?base64?${btoa('drop')}?=` }],
  ['headers-differ', '{"id":1,"method":"ping"}', { 'mcp-method': 'tools/call', 'mcp-name': 'drop' }],
  ['headers-differ', '', { 'mcp-method': 'tools/call', 'mcp-name': 'drop' }, 'GET'],
  ['upgrade', '', { upgrade: 'websocket' }, 'GET'],
]

test.each([
  ['deny', DENY_DROP],
  ['deny, negated', { deny: { nor: [{ mcp_tool: 'read' }] } }],
])('no unclear body gets past a rule under %s', async (_, policy) => {
  const { limen, post } = await setUp(policy)
  for (const [fault, ...request] of UNCLEAR) {
    const { status } = await post(...request)
    expect([request, status, limen.logged.at(-1).reasons]).toEqual([
      request,
      fault === 'body-too-large' ? 413 : 400,
      [`mcp-${fault}`],
    ])
  }
})

test('a refusal says what to change, and a route with no rule on tools refuses no body', async () => {
  const [strict, open] = [await setUp(DENY_DROP), await setUp(undefined)]
  expect((await strict.post(UNCLEAR[0][1])).body).toMatch(/1000 bytes.*max_request_bytes/)
  expect((await strict.post('')).body).toContain('with_request_body')
  for (const [, ...request] of UNCLEAR) expect((await open.post(...request)).status).toBe('allowed')
})

test('a stranger gets 401 whatever the body, of which little is parsed', async () => {
  const { limen, post } = await setUp(DENY_DROP, {})
  const large = call('read', `,"a":"${'x'.repeat(3e6)}"`)
  expect((await post(large)).status).toBe('allowed')
  for (const body of [call('drop'), '', large])
    expect((await post(body, { authorization: '' })).status).toBe(401)
  expect(limen.logged.at(-1).mcp_tool).toBeUndefined()
})

test('a call that is streaming its answer ends when its tool is denied, and no other', async () => {
  const { limen, post } = await setUp(undefined)
  const streams = await Promise.all(
    ['drop', 'read'].map((name) => post(call(name), { accept: 'text/event-stream' })),
  )
  await limen.reload({ routes: [routeWith(DENY_DROP)] })
  const { pipeline } = limen.services
  const reviews = await Promise.all(
    streams.map(({ ticket }) => pipeline.review(pipeline.tickets.open(ticket))),
  )
  expect(reviews.map(({ kind }) => kind)).toEqual(['end', 'keep'])
})

test('a stream ends when its route gets rules on tools, if nobody read its body', async () => {
  const { limen, post } = await setUp(undefined)
  await limen.reload({ routes: [memberRoute('app')] })
  const { ticket } = await post(call('drop'), { accept: 'text/event-stream' })
  await limen.reload({ routes: [routeWith(DENY_DROP)] })
  const { pipeline } = limen.services
  expect(await pipeline.review(pipeline.tickets.open(ticket))).toEqual({
    kind: 'end',
    reasons: ['mcp-body-missing'],
  })
})

test('a refusal that has another cause does not blame the body', async () => {
  const { post } = await setUp({ deny: { or: [{ email: 'ann@example.com' }] } })
  expect(await post(`[${READ}]`)).toMatchObject({
    status: 403,
    body: expect.stringContaining('Access denied'),
  })
})

test('where nobody signs in, a large call is read whole', async () => {
  const policy = { ...DENY_DROP, allow: { or: [{ source_ip: '192.0.2.1' }] } }
  const limen = assemble({ routes: [{ from: 'https://app.example', mcp: { server: {} }, policy }] })
  const { status } = await limen.check({
    method: 'POST',
    body: call('read', `,"a":"${'x'.repeat(100_000)}"`),
    source: { address: { socketAddress: { address: '192.0.2.1' } } },
  })
  expect(status).toBe('allowed')
})

test('names, keys, the logged tool and the size that a route may ask for have limits', async () => {
  const { limen, post } = await setUp(DENY_DROP, { max_request_bytes: 1e9 })
  const keys = Array.from({ length: 1000 }, (_, index) => `,"k${index}":1`).join('')
  expect([
    (await post(READ, { 'content-length': String(16 * 1024 * 1024 + 1) })).status,
    (await post(call('read', keys))).status,
    (await post(call('x'.repeat(1025)))).status,
    (await post(call('x'.repeat(1024)))).status,
    limen.logged.at(-1).mcp_tool.length,
  ]).toEqual([413, 400, 400, 'allowed', 512])
})

test('a key is parsed once, however many colons follow it', () => {
  expect(() => outerKeys('{"a"::}')).toThrow(SyntaxError)
})

const read = (body) => readMessage({ method: 'POST', headers: new Map(), body }, 1e6)

test('whichever of repeated or differently cased keys a parser takes, it finds the tool that Limen did', () => {
  const spelt = (name) =>
    fc.constantFrom(name, name, name, name, name.toUpperCase(), name.replace('s', '\u017f'), `${name}_`)
  const escaped = (key, isEscaped) =>
    JSON.stringify(key).replace(/[a-z]/, (c) => (isEscaped ? `\\u00${c.charCodeAt(0).toString(16)}` : c))
  const members = (...kinds) =>
    fc.array(fc.oneof(...kinds.map(([key, value]) => fc.tuple(key, value, fc.boolean()))), { maxLength: 4 })
  const noise = [fc.constantFrom('x', '":{', 'a\\'), fc.json({ maxDepth: 2 })]
  const params = members([spelt('name'), fc.constantFrom('"drop"', '"read"')], noise)
  const message = members(
    [spelt('method'), fc.constantFrom('"tools/call"', '"tools/call"', '"ping"')],
    [spelt('params'), params],
    noise,
  )
  const write = (value) =>
    Array.isArray(value)
      ? `{${value.map(([key, inner, isEscaped]) => `${escaped(key, isEscaped)} :${write(inner)}`)}}`
      : value
  const parsers = ['find', 'findLast'].flatMap((pick) =>
    [(key) => key, (key) => key.toUpperCase().toLowerCase().replace('_', '')].map(
      (fold) => (list, name) => list?.[pick](([key]) => fold(key) === name)?.[1],
    ),
  )
  let calls = 0
  const property = fc.property(message, (top) => {
    const { fault, tool } = read(write(top))
    calls += Number(!!tool)
    for (const get of fault ? [] : parsers) {
      const found = get(top, 'method') === '"tools/call"' ? get(get(top, 'params'), 'name') : undefined
      expect(found).toBe(tool && `"${tool}"`)
    }
  })
  fc.assert(property, { numRuns: Math.max(2000, runs(10_000)) })
  expect(calls).toBeGreaterThan(0)
})

test('no bytes make the reader throw, and any arguments leave a call readable', () => {
  fc.assert(
    fc.property(
      fc.oneof(
        fc.string({ unit: fc.constantFrom(...'{}[]":,\\a1') }),
        fc.json(),
        fc.uint8Array().map(Buffer.from),
      ),
      (body) => read(body).tool === undefined,
    ),
    { numRuns: runs(2000) },
  )
  fc.assert(
    fc.property(
      fc.json(),
      (json) => void expect(read(call('read', `,"arguments":${json}`)).tool).toBe('read'),
    ),
    { numRuns: runs(1000) },
  )
})

test.each([
  [{ mcp: { server: null } }, []],
  [{ mcp: { client: {} } }, [['warning', 'not served']]],
  [{ mcp: { server: { upstream_oauth2: { client_id: 'x' } } } }, [['warning', 'not served']]],
  [{ mcp: null }, [['warning', 'not served']]],
  [{ mcp: { server: { max_request_bytes: 1e9 } } }, [['warning', 'cut to the limit']]],
  [{ mcp: { server: { max_bytes: 1 } } }, [['error', 'unknown key']]],
  [{ policy: { ...DENY_DROP, allow: { or: [{ source_ip: '::1' }] } } }, [['error', 'only an MCP route']]],
  [{ from: 'tcp+https://app.example:1', to: 'tcp://db:1', mcp: { server: {} } }, [['error', 'tunnel']]],
])('a route with %j has the problems %j', (keys, expected) => {
  const problems = problemsOf(
    { routes: [{ from: 'https://app.example', policy: { allow: { or: [{ source_ip: '::1' }] } }, ...keys }] },
    { purpose: 'sidecar' },
  )
  expect(problems.map(({ severity, cause }) => [severity, cause])).toEqual(
    expected.map(([severity, text]) => [severity, expect.stringContaining(text)]),
  )
})

test.each([
  [{ runtime_flags: { mcp: false } }, {}],
  [{}, { upstream_oauth2: { client_id: 'x' } }],
])('with %j and the server %j, the route answers 404', async (settings, server) => {
  expect((await assemble({ ...settings, routes: [routeWith(undefined, server)] }).check()).status).toBe(404)
})

test('a call that needs a device gets a link with the whole name of its type', async () => {
  const { post } = await setUp({ deny: { nor: [{ device: { type: 'R&D laptop' } }] } })
  const link = JSON.parse((await post(call('read'))).body)
    .error.message.split(' ')
    .at(-1)
  expect(new URL(link).searchParams.get('pomerium_device_type')).toBe('R&D laptop')
})
