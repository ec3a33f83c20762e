import { executionAsyncResource } from 'node:async_hooks'
import { PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8'
import { SECOND_MS } from '../common/clock.ts'
import { MIB } from '../common/memory.ts'

/**
 * The size of V8's two semi-spaces together. Each collection copies the checks that are in flight, so a
 * smaller one costs CPU, and more so over gRPC.
 */
const YOUNG_HEAP_BYTES = { grpc: 8 * MIB, httpOnly: 4 * MIB }

let youngHeapBytes = YOUNG_HEAP_BYTES.httpOnly

export function makeRoomForGrpc(): void {
  youngHeapBytes = YOUNG_HEAP_BYTES.grpc
}

/**
 * V8 sizes its heap for the machine, and would let a busy Limen reach 250 MB with 25 MB in use. These
 * flags are read each time they apply, so they can be set here, however Node was started.
 */
function keepHeapSmall(): void {
  const ownFlags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ')
  if (/semi[-_]space|heap[-_]growing/.test(ownFlags)) return
  setFlagsFromString('--heap-growing-percent=40')
  // Helper threads cost more than they save on so small a heap.
  setFlagsFromString('--no-parallel-scavenge')

  capYoungHeap()
}

/** The young heap's limit is fixed at start-up, but its growth can be switched off. V8 shrinks it again when idle. */
function capYoungHeap(): void {
  let isGrowing: boolean | undefined
  const review = () => {
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')
    const hasRoom = (young?.space_size ?? 0) < 0.75 * youngHeapBytes
    if (hasRoom === isGrowing) return
    isGrowing = hasRoom
    setFlagsFromString(`--semi-space-growth-factor=${hasRoom ? 2 : 1}`)
    // Hearing of each collection costs a busy process too much.
    if (hasRoom) collections.observe({ entryTypes: ['gc'] })
    else collections.disconnect()
  }
  const collections = new PerformanceObserver(review)
  setInterval(review, SECOND_MS).unref()
  review()
}

const keptAlive: object[] = []

/**
 * A full collection that finds no pending tick frees the ticks' hidden class, and `process.nextTick` is then five
 * times as slow for good. Node calls that about ten times for each check.
 */
function keepOneTick(): void {
  process.nextTick(() => keptAlive.push(executionAsyncResource()))
}

/** For a process that does much work. Call it early, before the heap has grown. */
export function tuneEngine(): void {
  // The provider's replies are parsed by WebAssembly. Optimizing that takes 5 MB, which the process never gives back.
  setFlagsFromString('--no-wasm-dynamic-tiering')
  setFlagsFromString('--no-wasm-tier-up')
  keepOneTick()
  keepHeapSmall()
}
