import { startEnvoy } from '../lib/envoy.js'
import { acceptsConnections, launch } from '../lib/processes.js'
import { answers, FLOOR, ORIGIN, OWN_SOCKETS } from './arena.js'

const OFTEN = { intervalMs: 2 }

/** Gives a function that starts each contestant once, and says how many milliseconds each took to be ready. */
export async function startTimer(arena) {
  const { port, checkPort, httpPort, bootstrap, limen: sidecar } = await arena.prepare()
  const standalone = await arena.prepare(OWN_SOCKETS, { args: [] })
  const launchFloor = () => launch(process.execPath, [FLOOR, `127.0.0.1:${checkPort}`])

  const starts = {
    async floor() {
      const floor = launchFloor()
      await floor.until(() => acceptsConnections(checkPort), OFTEN)
      return [floor]
    },
    sidecar: async () => [await sidecar.start(answers(`http://limen/healthz`, httpPort), OFTEN)],
    async floorWithEnvoy() {
      const parts = [launchFloor(), await startEnvoy(bootstrap, port)]
      await parts[0].until(answers(`${ORIGIN}/`, port), OFTEN)
      return parts
    },
    standalone: async () => [
      await standalone.limen.start(answers(`${ORIGIN}/healthz`, standalone.port), OFTEN),
    ],
  }

  return async () => {
    const times = {}
    for (const [name, start] of Object.entries(starts)) {
      const began = performance.now()
      const parts = await start()
      times[name] = performance.now() - began
      await Promise.all(parts.map((part) => part.stop()))
    }
    return times
  }
}
