// A page's images, styles and scripts come by the hundred, so a rate limit counts them apart from other requests.
import type { Req, Res } from '../index.ts'
import { MemoryCounters } from './memory-counters.ts'

const DESTINATIONS = new Set(['image', 'style', 'script', 'font', 'audio', 'video', 'track', 'manifest'])
const ASSET_TYPE =
  /^(image|font|audio|video)\/|^text\/(css|javascript|vtt)|^application\/(javascript|manifest\+json|octet-stream)/

/** An action may serve a photo too, and then only the browser's word tells, before the action has run. */
function claimsAsset({ method, route, headers }: Req): boolean {
  if (method !== 'GET' && method !== 'HEAD') return false
  if (route?.servesFiles) return true
  const destination = headers['sec-fetch-dest']
  return destination === undefined
    ? headers.accept?.startsWith('image/') === true
    : DESTINATIONS.has(String(destination))
}

/** A missing file runs no action, and a photo is often a redirect to where it is stored. */
function isAsset({ route, wasDenied }: Req, { status, headers }: Res): boolean {
  if (wasDenied) return false
  if (!route || route.servesFiles) return true
  return status < 400 && (status > 300 || ASSET_TYPE.test(String(headers['content-type'])))
}

/**
 * Anyone can claim to ask for an image. So claims that turn out false are counted too, and a client with `maxFalse` of
 * them is not believed for the rest of the window. It counts in this process, so that an asset costs the store nothing.
 */
export class AssetAllowance {
  readonly #claims: MemoryCounters
  readonly #falseClaims: MemoryCounters
  readonly #claimants = new WeakMap<Req, string>()
  readonly #limits: { maxAssets: number; maxFalse: number; windowMs: number }

  constructor(limits: { maxAssets: number; maxFalse: number; windowMs: number; maxKeys: number }) {
    this.#limits = limits
    this.#claims = new MemoryCounters(limits.maxKeys)
    this.#falseClaims = new MemoryCounters(limits.maxKeys)
  }

  /** Whether this request comes out of the allowance. If not, it counts like any other. */
  covers(req: Req, who: string): boolean {
    const { maxAssets, maxFalse, windowMs } = this.#limits
    if (!claimsAsset(req) || this.#falseClaims.peek(who) >= maxFalse) return false
    if (this.#claims.hit(who, windowMs).count > maxAssets) return false
    this.#claimants.set(req, who)
    return true
  }

  review(req: Req, res: Res): void {
    const who = this.#claimants.get(req)
    if (who !== undefined && !isAsset(req, res)) this.#falseClaims.hit(who, this.#limits.windowMs)
  }
}
