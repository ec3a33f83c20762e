// V8 ignores a flag that it no longer knows, or no longer reads at run time, so the effect is what is tested.

import { expect, test } from 'vitest'
import { ROOT } from '../../scripts/lib/paths.js'
import { runToEnd } from '../../scripts/lib/processes.js'

/** Keeps objects alive over several collections, which makes V8 grow its young heap. */
const BUSY = `
import { setImmediate } from 'node:timers/promises'
import { getHeapSpaceStatistics } from 'node:v8'
import { tuneEngine } from '${ROOT}/build/server/engine.js'
tuneEngine()
const kept = []
for (let turn = 0; turn < 4000; turn++) {
  kept[turn % 100] = Array.from({ length: 500 }, (_, index) => ({ index }))
  await setImmediate()
}
console.log(getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space').space_size / 2 ** 20)`

async function youngMebibytes(NODE_OPTIONS) {
  const args = ['--input-type=module', '--eval', BUSY]
  const { stdout, stderr } = await runToEnd(process.execPath, args, { env: { NODE_OPTIONS } })
  expect(stderr).toBe('')
  return Number(stdout)
}

test('the young heap stops growing', async () => {
  expect(await youngMebibytes('')).toBeLessThanOrEqual(8)
})

test("an operator's own size for it holds", async () => {
  expect(await youngMebibytes('--max-semi-space-size=16')).toBeGreaterThan(16)
})
