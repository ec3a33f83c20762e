// undici's agents without its fetch, WebSocket, caches and mocks, which would take 3 MB in every process.

import api from 'undici/lib/api/index.js'
import Dispatcher from 'undici/lib/dispatcher/dispatcher.js'

export { default as Agent } from 'undici/lib/dispatcher/agent.js'
export { default as EnvHttpProxyAgent } from 'undici/lib/dispatcher/env-http-proxy-agent.js'
export { default as Pool } from 'undici/lib/dispatcher/pool.js'
export { Dispatcher }

// The package's index does the same. It gives every agent `request` and `connect`.
Object.assign(Dispatcher.prototype, api)
