import fc from 'fast-check'
import { afterAll } from 'vitest'
import { cleanUp } from '../../scripts/lib/processes.js'

fc.configureGlobal({ seed: Number(process.env.SEED ?? 20_261), numRuns: Number(process.env.RUNS ?? 500) })

afterAll(cleanUp)
