import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import Ajv from 'ajv'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { generatedFiles } from '../../scripts/lib/generated.js'
import { LIMEN, ROOT } from '../../scripts/lib/paths.js'
import { runToEnd, scratchFolder } from '../../scripts/lib/processes.js'
import { IDP, load, SECRET } from '../support/config.ts'

const read = (path) => readFileSync(join(ROOT, path), 'utf8')

test('the generated files are up to date (npm run generate)', () => {
  for (const [path, content] of Object.entries(generatedFiles())) expect(read(path), path).toBe(content)
})

describe('the docs', () => {
  const pages = [
    'README.md',
    ...readdirSync(join(ROOT, 'docs'), { recursive: true })
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ]
  const blocks = (info) =>
    pages.flatMap((page) =>
      [...read(page).matchAll(new RegExp(`^\`\`\`${info}\n(.*?)^\`\`\``, 'gms'))].map(([, text]) => [
        page,
        text,
      ]),
    )
  const matchesSchema = new Ajv({ strict: false }).compile(JSON.parse(read('docs/config.schema.json')))

  test.each(blocks('yaml'))(
    'a config example in %s loads without a warning, and fits the JSON Schema (%#)',
    (_, text) => {
      const example = parse(text.replaceAll('REPLACE_ME', 'filled-in'), { merge: true })
      const route = {
        from: 'https://app.example.com',
        to: 'http://app',
        policy: { allow: { or: [{ accept: true }] } },
      }
      // A lone `policy` is a route's.
      const config = example.policy
        ? { ...IDP, routes: [{ ...route, ...example }] }
        : { ...(example.idp_provider ? {} : IDP), routes: [route], ...example }
      const files = Object.fromEntries(
        Object.entries(example).flatMap(([key, name]) => (key.endsWith('_file') ? [[name, SECRET]] : [])),
      )
      expect(load(config, { files }).warnings).toEqual([])
      expect(matchesSchema(config) || matchesSchema.errors).toBe(true)
    },
  )

  test('the JSON Schema refuses a misspelt key', () => {
    expect(matchesSchema({ routes: [{ from: 'https://a.example', polcy: {} }] })).toBe(false)
  })

  test("the example of limen test passes against the README's config", async () => {
    const cwd = scratchFolder()
    writeFileSync(join(cwd, 'config.yaml'), blocks('yaml')[0][1])
    writeFileSync(join(cwd, 'cases.yaml'), blocks('yaml cases')[0][1])
    expect(await runToEnd(process.execPath, [LIMEN, 'test', 'cases.yaml'], { cwd })).toMatchObject({
      status: 0,
    })
  })

  test.each(pages)('the links in %s lead somewhere', (page) => {
    const targets = [...read(page).matchAll(/\]\((?!https?:|#)([^)#]+)/g)].map(([, target]) =>
      join(ROOT, dirname(page), target),
    )
    expect(targets.filter((target) => !existsSync(target))).toEqual([])
  })
})
