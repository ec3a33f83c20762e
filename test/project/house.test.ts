import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import Ajv from 'ajv'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { generatedFiles } from '../../scripts/lib/generated.js'
import { LIMEN, ROOT, tool } from '../../scripts/lib/paths.js'
import { runToEnd, scratchFolder } from '../../scripts/lib/processes.js'
import { IDP, load, SECRET } from '../support/config.ts'

const read = (path) => readFileSync(join(ROOT, path), 'utf8')

test('the generated files are up to date (npm run generate)', () => {
  for (const [path, content] of Object.entries(generatedFiles())) expect(read(path), path).toBe(content)
})

test('the linter holds the direction of imports', async () => {
  const folder = scratchFolder()
  for (const file of ['biome.json', '.gitignore']) cpSync(join(ROOT, file), join(folder, file))
  const imports = {
    'policy/criteria/wrong': '../../config/load.ts',
    'web/wrong': '../authz/check.ts',
    'store/wrong': '../server.ts',
    'config/right': '../policy/compile.ts',
  }
  for (const [name, target] of Object.entries(imports)) {
    mkdirSync(dirname(join(folder, 'src', name)), { recursive: true })
    writeFileSync(join(folder, 'src', `${name}.ts`), `import '${target}'\n`)
  }
  const { stdout, stderr } = await runToEnd(tool('biome'), ['lint', '--colors=off', 'src'], { cwd: folder })
  const flagged = [...(stdout + stderr).matchAll(/src\/(\S+)\.ts:\S+ lint\/style\/noRestrictedImports/g)].map(
    ([, name]) => name,
  )
  expect(flagged.sort()).toEqual(['policy/criteria/wrong', 'store/wrong', 'web/wrong'])
})

describe('the docs', () => {
  const pages = [
    'README.md',
    ...readdirSync(join(ROOT, 'docs'))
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
      const example = parse(text, { merge: true })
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
