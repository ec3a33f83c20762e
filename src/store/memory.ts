import type { Clock } from '../common/clock.ts'
import { type Entry, meets, newVersion, type Store, unexpired } from './store.ts'

export function openMemory(clock: Clock): Store {
  const records = new Map<string, Entry>()
  const read = (key: string) => unexpired(records.get(key), clock())
  return {
    get: async (key) => read(key),
    isCurrent: (key, version) => records.get(key)?.version === version,
    async put(key, value, expiresAtMs, ifVersion) {
      if (!meets(read(key), ifVersion)) return undefined
      const version = newVersion()
      records.set(key, { value, version, expiresAtMs })
      return version
    },
    delete: async (key, ifVersion) => !!read(key) && meets(read(key), ifVersion) && records.delete(key),
    list: async (prefix) =>
      [...records]
        .filter(([key]) => key.startsWith(prefix) && read(key))
        .map(([key, { value }]) => ({ key, value }))
        .sort((a, b) => (a.key < b.key ? -1 : 1)),
    sweep: async () => [...records.keys()].filter((key) => !read(key) && records.delete(key)).length,
    isReady: () => true,
    close: async () => {},
  }
}
