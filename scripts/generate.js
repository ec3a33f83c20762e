// Rewrites the files that are made from proto/, from the config schema and from `limen istio`.
import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { generatedFiles } from './lib/generated.js'
import { ROOT } from './lib/paths.js'

for (const [path, content] of Object.entries(generatedFiles())) {
  mkdirSync(dirname(join(ROOT, path)), { recursive: true })
  writeFileSync(join(ROOT, path), content)
}
