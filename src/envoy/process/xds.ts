import { renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { deflateSync, inflateSync } from 'node:zlib'
import { shortHash } from '../../common/hash.ts'
import { type NamedResource, type Resource, typed } from '../config/parts.ts'
import type { Resources } from '../config/resources.ts'
import { ROUTE_TABLE } from '../config/virtual-hosts.ts'

/** The files that Envoy watches. Each step says whether it changed one. */
export class XdsFiles {
  readonly #folder: string
  readonly #versions = new Map<string, string>()
  /** Compressed, since they are needed again only if something deletes the files. */
  readonly #contents = new Map<string, Buffer>()
  #clusters = new Map<string, NamedResource>()

  constructor(folder: string) {
    this.#folder = folder
  }

  /** New clusters go in beside the old ones, which the routes in force still use. */
  addClusters({ secrets, upstreamClusters }: Resources): boolean {
    for (const secret of secrets) {
      this.#publish(secret.name, 'extensions.transport_sockets.tls.v3.Secret', [secret])
    }
    return this.#publishClusters([...this.#clusters.values(), ...upstreamClusters])
  }

  switchRoutes({ routes }: Resources): boolean {
    return this.#publish(ROUTE_TABLE, 'config.route.v3.RouteConfiguration', [routes])
  }

  switchListeners({ listeners }: Resources): boolean {
    return this.#publish('listeners', 'config.listener.v3.Listener', listeners)
  }

  dropOtherClusters({ upstreamClusters }: Pick<Resources, 'upstreamClusters'>): void {
    this.#publishClusters(upstreamClusters)
  }

  write(name: string, text: string | Buffer): string {
    const path = this.#replace(name, text)
    this.#contents.set(name, deflateSync(text, { level: 1 }))
    return path
  }

  rewriteAll(): void {
    for (const [name, content] of this.#contents) this.#replace(name, inflateSync(content))
  }

  /** Envoy notices only a rename onto the path. */
  #replace(name: string, content: string | Buffer): string {
    const path = join(this.#folder, `${name}.json`)
    writeFileSync(`${path}.next`, content, { mode: 0o600 })
    renameSync(`${path}.next`, path)
    return path
  }

  #publishClusters(clusters: NamedResource[]): boolean {
    this.#clusters = new Map(clusters.map((cluster) => [cluster.name, cluster]))
    return this.#publish('clusters', 'config.cluster.v3.Cluster', [...this.#clusters.values()])
  }

  #publish(name: string, type: string, resources: Resource[]): boolean {
    // A route table may have many megabytes, so it is encoded only once.
    const text = Buffer.from(JSON.stringify(resources.map((resource) => typed(type, resource))))
    const version = shortHash(text, 12)
    if (this.#versions.get(name) === version) return false
    const head = Buffer.from(`{"version_info":"${version}","resources":`)
    this.write(name, Buffer.concat([head, text, Buffer.from('}')]))
    this.#versions.set(name, version)
    return true
  }
}
