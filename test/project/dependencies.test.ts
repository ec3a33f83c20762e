import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { matchesLockFile } from '../../scripts/lib/dependencies.js'
import { ROOT } from '../../scripts/lib/paths.js'
import { scratchFolder } from '../../scripts/lib/processes.js'

const A = { version: '1.0.0', integrity: 'sha512-a' }
const LOCKED = { '': { version: '0.1.0' }, a: A, tool: { ...A, dev: true }, native: { ...A, optional: true } }

test.each([
  ['everything', true, { a: A, tool: A, native: A }],
  ['all but an optional package', true, { a: A, tool: A }],
  ['no record', false, undefined],
  ['no development tools', false, { a: A }],
  ['another version', false, { a: { ...A, version: '2.0.0' }, tool: A }],
  ['other bytes', false, { a: { ...A, integrity: 'sha512-b' }, tool: A }],
  ['an old optional package', false, { a: A, tool: A, native: { ...A, version: '0.9.0' } }],
  ['a package too many', false, { a: A, tool: A, extra: A }],
])('whether an install with %s is kept: %s', (_, isKept, packages) => {
  const root = scratchFolder()
  mkdirSync(join(root, 'node_modules'))
  writeFileSync(join(root, 'package-lock.json'), JSON.stringify({ packages: LOCKED }))
  if (packages) writeFileSync(join(root, 'node_modules/.package-lock.json'), JSON.stringify({ packages }))
  expect(matchesLockFile(root)).toBe(isKept)
})

test('the install that these tests run on is kept', () => {
  expect(matchesLockFile(ROOT)).toBe(true)
})
