// The compiler turns src into build/, file by file. That is bundled into dist/, which is what runs and is shipped: it
// has only the code that Limen can load, of its own and of its libraries.
import { execFileSync } from 'node:child_process'
import { chmodSync, copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'rolldown'
import { licenseNotices } from './lib/licenses.js'
import { ROOT } from './lib/paths.js'

const ENTRIES = ['cli/main', 'server/worker', 'client/index']
const { dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))

// A file that has left src must not stay behind in the package.
for (const folder of ['build', 'dist']) rmSync(join(ROOT, folder), { recursive: true, force: true })
// By way of Node, since on Windows the file in .bin is no program.
execFileSync(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc')], {
  cwd: ROOT,
  stdio: 'inherit',
})

const { output } = await build({
  cwd: ROOT,
  input: Object.fromEntries(ENTRIES.map((name) => [name, `build/${name}.js`])),
  platform: 'node',
  // The package's own dependencies have native code, or are read as files. The others are optional to their libraries.
  external: [...Object.keys(dependencies), 'pg-native', '@node-rs/xxhash'],
  output: {
    dir: 'dist',
    format: 'esm',
    // Chunks are as deep as the entries, so that a path from `import.meta.url` means the same in either.
    chunkFileNames: 'chunks/[name].js',
    comments: false,
    // V8 keeps each file's text, and takes two bytes for every character if one of them needs that.
    charset: 'ascii',
  },
  onLog(level, log, report) {
    report(level === 'warn' ? 'error' : level, log)
  },
})
// The bundler leaves a tagged template as it is.
const wide = output.find(({ code = '' }) => /[^\0-\xff]/.test(code))
if (wide) throw new Error(`${wide.fileName} has a character past Latin-1. In a page, write it as an entity.`)
writeFileSync(
  join(ROOT, 'dist/LICENSES.txt'),
  licenseNotices(output.flatMap(({ moduleIds = [] }) => moduleIds)),
)
copyFileSync(join(ROOT, 'build/client/index.d.ts'), join(ROOT, 'dist/client/index.d.ts'))
chmodSync(join(ROOT, 'dist/cli/main.js'), 0o755)
