import { PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8'
import { MIB } from '../common/memory.ts'

/**
 * The size of V8's two semi-spaces together. A smaller one costs CPU over gRPC, since more of each check's objects
 * are then still in use at a collection. A check over HTTP leaves far fewer.
 */
const YOUNG_HEAP_BYTES = { grpc: 16 * MIB, httpOnly: 4 * MIB }

let youngHeapBytes = YOUNG_HEAP_BYTES.httpOnly

export function makeRoomForGrpc(): void {
  youngHeapBytes = YOUNG_HEAP_BYTES.grpc
}

/**
 * V8 sizes its heap for the machine, and would let a busy Limen reach 250 MB with 25 MB in use. These
 * flags are read each time they apply, so they can be set here, however Node was started.
 */
export function keepHeapSmall(): void {
  // The provider's replies are parsed by WebAssembly. Optimizing that takes 5 MB, which the process never gives back.
  setFlagsFromString('--liftoff-only')
  const ownFlags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ')
  if (/semi[-_]space|heap[-_]growing/.test(ownFlags)) return
  setFlagsFromString('--heap-growing-percent=40')
  // Helper threads cost more than they save on so small a heap.
  setFlagsFromString('--no-parallel-scavenge')

  // The young heap's own limit is fixed at start-up, but its growth can be switched off.
  let isGrowing = true
  new PerformanceObserver(() => {
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')
    const hasRoom = (young?.space_size ?? 0) < 0.75 * youngHeapBytes
    if (hasRoom !== isGrowing) setFlagsFromString(`--semi-space-growth-factor=${hasRoom ? 2 : 1}`)
    isGrowing = hasRoom
  }).observe({ entryTypes: ['gc'] })
}
