import { describe, expect, test } from 'vitest'
import { envoyBinary } from '../../scripts/lib/envoy.js'
import { useStack } from '../support/stack.ts'

describe.each(['current', 'oldest'])('response headers, on the %s Envoy', async (which) => {
  const stack = useStack(() => ({ routes: [] }), { env: { LIMEN_ENVOY: await envoyBinary(which) } })
  const inner = () => `http://127.0.0.1:${stack.upstream.port}`

  async function answerWith(route, headers) {
    const open = { from: stack.url('app'), to: inner(), allow_public_unauthenticated_access: true }
    await stack.limen.reconfigure({ routes: [{ ...open, ...route }] })
    const query = new URLSearchParams(headers.map((line) => ['header', line]))
    return (await stack.get('app', `/?${query}`)).headers
  }

  test("a redirect to the app's own address becomes public", async () => {
    const { location } = await answerWith({}, [`location:${inner()}/next`])
    expect(location).toBe(`${stack.url('app')}/next`)
  })

  test('a written rule applies without a redirect, and once', async () => {
    const rewrite_response_headers = [{ header: 'link', prefix: 'a', value: 'aa' }]
    expect((await answerWith({ rewrite_response_headers }, ['link:ab'])).link).toBe('aab')
  })

  test('written rules, with an empty value too, apply beside that of redirects', async () => {
    const rewrite_response_headers = [
      { header: 'x-cut', prefix: 'inner.' },
      { header: 'link', prefix: 'a', value: 'aa' },
    ]
    const sent = ['x-cut:inner.name', 'link:ab', `location:${inner()}/next`]
    expect(await answerWith({ rewrite_response_headers }, sent)).toMatchObject({
      'x-cut': 'name',
      link: 'aab',
      location: `${stack.url('app')}/next`,
    })
  })

  test('a written rule for Location applies to a relative one', async () => {
    const rewrite_response_headers = [{ header: 'location', prefix: '/', value: '/app/' }]
    expect((await answerWith({ rewrite_response_headers }, ['location:/next'])).location).toBe('/app/next')
  })
})
