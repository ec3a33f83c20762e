// Node keeps a connection's open streams in a `Map`, and V8 links each table that a busy `Map` has outgrown to the next.
// Once one of those tables is in the old heap, it keeps all later ones alive until a full collection, with the finished
// checks in them. Collecting those took up to 40% of Limen's CPU. A new `Map` ends the chain.

import type { Http2Session } from 'node:http2'
import { isMap } from 'node:util/types'

const STREAMS_PER_TABLE = 64

interface SessionState {
  streams: Map<number, unknown>
}

/** Node does not publish this, so a version that keeps its streams elsewhere is left alone. */
export function stateOf(session: Http2Session): SessionState | undefined {
  const key = Object.getOwnPropertySymbols(session).find(({ description }) => description === 'state')
  const state = key && Reflect.get(session, key)
  return isMap(state?.streams) ? state : undefined
}

export function renewStreamTable(session: Http2Session): void {
  const state = stateOf(session)
  if (!state) return
  let opened = 0
  session.on('stream', () => {
    // Thousands of streams may stay open, and each is copied.
    if (++opened < Math.max(STREAMS_PER_TABLE, state.streams.size)) return
    opened = 0
    state.streams = new Map(state.streams)
  })
}
