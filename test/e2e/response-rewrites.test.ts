import { describe, expect, test } from 'vitest'
import { envoyBinary } from '../../scripts/lib/envoy.js'
import { useStack } from '../support/stack.ts'

describe.each(['current', 'oldest'])('response headers, on the %s Envoy', async (which) => {
  const stack = useStack(() => ({ routes: [] }), { env: { LIMEN_ENVOY: await envoyBinary(which) } })
  const inner = () => `http://127.0.0.1:${stack.upstream.port}`

  async function answerWith(route, headers, path = '/') {
    const open = { from: stack.url('app'), to: inner(), allow_public_unauthenticated_access: true }
    await stack.limen.reconfigure({ routes: [{ ...open, ...route }] })
    const query = new URLSearchParams(headers.map((line) => ['header', line]))
    return (await stack.get('app', `${path}?${query}`)).headers
  }

  test("a redirect to the app's own address becomes public", async () => {
    const { location } = await answerWith({}, [`location:${inner()}/next`])
    expect(location).toBe(`${stack.url('app')}/next`)
  })

  test.each([
    ['', '/'],
    ['?a=1', '/?a=1'],
    ['#top', '/#top'],
  ])('so does one to that address with %j and no path', async (rest, path) => {
    expect((await answerWith({}, [`location:${inner()}${rest}`])).location).toBe(stack.url('app') + path)
  })

  test.each(['//localhost', 'HTTP://LocalHost', 'https://localhost'])('so does one to %s', async (start) => {
    const { port } = stack.upstream
    const { location } = await answerWith({ to: `http://localhost:${port}` }, [
      `location:${start}:${port}/Next`,
    ])
    expect(location).toBe(`${stack.url('app')}/Next`)
  })

  test('so does one from an app that gets the public Host', async () => {
    const { location } = await answerWith({ preserve_host_header: true }, [`location:${inner()}/next`])
    expect(location).toBe(`${stack.url('app')}/next`)
  })

  test('so does one to the inner Host that the app gets', async () => {
    const { location } = await answerWith({ host_rewrite: 'wiki.internal' }, [
      'location:http://wiki.internal/next',
    ])
    expect(location).toBe(`${stack.url('app')}/next`)
  })

  test.each([
    ['/caf%C3%A9/%7e%2f', '/b%C3%BCro/%7e%2f'],
    ['/caf%c3%a9/x', '/b%C3%BCro/x'],
    ['/%63afé/x', '/b%C3%BCro/x'],
    ['/caf%C3%A9%2Fx', undefined],
    ['/caf%C3%A9', undefined],
    ['/Caf%C3%A9/x', undefined],
  ])('a prefix with an accent is undone in %s, to give %s', async (path, outer) => {
    const route = { prefix: '/büro/', to: `${inner()}/café/` }
    const { location } = await answerWith(route, [`location:${inner()}${path}`], '/b%C3%BCro/')
    expect(location).toBe(outer ? stack.url('app') + outer : inner() + path)
  })

  test('a redirect elsewhere stays as it is', async () => {
    const otherScheme = inner().replace('http', 'ftp')
    for (const location of [
      'https://other.example',
      '//other.example',
      `${inner()}0`,
      `${inner()}@other.example`,
      otherScheme,
      `/a?b=${inner()}/c`,
    ]) {
      expect((await answerWith({}, [`location:${location}`])).location).toBe(location)
    }
  })

  test.each(['/docs/', '//docs/'])('%s stays under a prefix that has no final slash', async (path) => {
    const route = { prefix: '/wiki', prefix_rewrite: '/' }
    const { location } = await answerWith(route, [`location:${inner()}${path}`], '/wiki')
    expect(location).toBe(`${stack.url('app')}/wiki/docs/`)
  })

  /** The app redirects each request as `target` says, and the result is the public path. */
  async function redirected({ route, status, method, path = '/wiki/docs', target }) {
    stack.upstream.handlers.set('/app', ({ url }, response) =>
      response.writeHead(status, { location: target(url) }).end(),
    )
    await answerWith({ prefix: '/wiki', to: `${inner()}/app/`, ...route }, [], '/wiki/')
    return (await stack.get('app', path, { method })).headers.location.replace(stack.url('app'), '')
  }
  const mended = (url) => inner() + url.replace('//', '/')

  test.each([
    ['GET', 302, '/wikidocs'],
    ['HEAD', 301, '/wikidocs'],
    ['POST', 307, '/wikidocs'],
    ['POST', 308, '/wikidocs'],
    ['POST', 302, '/wiki/docs'],
  ])('after %s, a %i that only mends the doubled slash leads to %s', async (method, status, path) => {
    const query = `?a=${'b'.repeat(9000)}`
    expect(await redirected({ status, method, path: `/wiki/docs${query}`, target: mended })).toBe(
      path + query,
    )
  })

  test.each([
    ['another page', {}, (url) => `${mended(url)}/`, '/wiki/docs/'],
    ['the very URL that the app got', {}, (url) => inner() + url, '/wiki/docs'],
    ['the same page under a prefix with a slash', { prefix: '/wiki/' }, mended, '/wiki/docs'],
    [
      'the public URL in plain HTTP',
      { preserve_host_header: true },
      () => `${stack.url('app').replace('https', 'http')}/wiki/docs`,
      '/wiki/docs',
    ],
  ])('a redirect to %s keeps its slash', async (_, route, target, path) => {
    expect(await redirected({ route, status: 307, target })).toBe(path)
  })

  test.each([
    [{ prefix: '/wikipedia' }, '/wiki/pedia'],
    [{ regex: '/.*i[p]edia' }, '/wiki/pedia'],
    [{ prefix: '/wiki/admin' }, '/wikipedia'],
    [{ prefix: '/other' }, '/wikipedia'],
    [{ prefix: '/wikipedia', from: 'https://other.example' }, '/wikipedia'],
  ])('behind a route with %j, such a redirect leads to %s, and so to no other app', async (other, path) => {
    stack.upstream.handlers.set('/app', ({ url }, response) =>
      response.writeHead(308, { location: mended(url) }).end(),
    )
    const open = { from: stack.url('app'), to: inner(), allow_public_unauthenticated_access: true }
    await stack.limen.reconfigure({
      routes: [
        { ...open, ...other },
        { ...open, prefix: '/wiki', to: `${inner()}/app/` },
      ],
    })
    expect((await stack.get('app', '/wiki/pedia')).headers.location).toBe(stack.url('app') + path)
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

  test.each([
    ['/next', '/app/next'],
    ['//other.example/', '//other.example/'],
  ])('written rules for Location, in turn, make %s into %s', async (sent, location) => {
    const rewrite_response_headers = [
      { header: 'location', prefix: '/', value: '/app/' },
      { header: 'location', prefix: '/app//', value: '//' },
    ]
    expect((await answerWith({ rewrite_response_headers }, [`location:${sent}`])).location).toBe(location)
  })
})
