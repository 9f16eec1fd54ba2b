import { hash } from 'node:crypto'
import { posix } from 'node:path'
import ipaddr from 'ipaddr.js'
import { andThen, isThenable, type MaybePromise } from '../base/async/thenable.ts'
import { KilonovaError } from '../base/error.ts'
import { memo } from '../base/memo.ts'
import { checkOptions, numberOptions, wholeNumber } from '../base/options.ts'
import { type Plugin, type RateLimitStore, type Req, status } from '../index.ts'
import { AssetAllowance } from './asset-allowance.ts'
import { BatchedCounters, GENEROUS } from './batched-counters.ts'
import { MemoryCounters } from './memory-counters.ts'
import { pathPrefixes } from './path-prefixes.ts'

export interface RateLimitOptions {
  /** Requests in one window. Default 100. */
  max?: number
  /** Static files, images, styles and scripts that a client may fetch in one window without using up `max`. Default 0. */
  maxAssets?: number
  /** Default 60 s. */
  windowMs?: number
  /** Counts only these paths, with all below them. */
  paths?: readonly string[]
  /** Counts only these methods. */
  methods?: readonly string[]
  /** Who is counted. Default, and when it gives nothing: the client's address. */
  key?: (req: Req) => MaybePromise<string | number | null | undefined>
  /** Default: the app's back end, else memory. */
  store?: RateLimitStore
  /** When the store is down: answer 503 (the default), let requests through, or count in this process. */
  onStoreFailure?: 'refuse' | 'allow' | 'local'
  /** IPv6 clients that share this many leading bits count as one. Default 64. */
  ipv6Subnet?: number
  /** How many keys memory holds. Default 100,000. */
  maxKeys?: number
}

interface Limiter {
  store: RateLimitStore
  local: MemoryCounters
  assets: AssetAllowance | undefined
  /** Keeps this limiter's keys apart from others' in a shared store. */
  prefix: string
  failing: boolean
}

/** How many limiters with the same settings each app has started. Every process numbers them alike. */
const started = new WeakMap<object, Map<string, number>>()

function subnetOf(address: string, bits: number): string {
  const parsed = ipaddr.process(address.replace(/%.*/, ''))
  return String(parsed.kind() === 'ipv4' ? parsed : ipaddr.IPv6.networkAddressFromCIDR(`${parsed}/${bits}`))
}

/** A wildcard's action may read a path more loosely than the router does, so every spelling of a path counts. */
function pathTest(paths: readonly string[]): (req: Req) => boolean {
  const covers = pathPrefixes('rateLimit.paths', Array.isArray(paths) ? paths.map((path) => path.toLowerCase()) : paths)
  return ({ segments }) => {
    const lower = segments.map((segment) => segment.toLowerCase())
    return (
      covers(lower) ||
      covers(
        posix
          .normalize(`/${lower.join('/')}`)
          .split('/')
          .filter(Boolean),
      )
    )
  }
}

/** Answers 429 to a client that has made more than `max` requests in a window. */
export function rateLimit(options: RateLimitOptions = {}): Plugin {
  checkOptions('rateLimit()', options, [
    'max',
    'maxAssets',
    'windowMs',
    'paths',
    'methods',
    'key',
    'store',
    'onStoreFailure',
    'ipv6Subnet',
    'maxKeys',
  ])
  const { paths, methods: givenMethods, key, store, onStoreFailure = 'refuse', maxAssets = 0, ...given } = options
  wholeNumber('rateLimit.maxAssets', maxAssets, 0)
  const { max, windowMs, ipv6Subnet, maxKeys } = numberOptions(
    'rateLimit',
    { max: 100, windowMs: 60_000, ipv6Subnet: 64, maxKeys: 100_000 },
    given,
  )
  if (ipv6Subnet > 128 || !['refuse', 'allow', 'local'].includes(onStoreFailure)) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "rateLimit(): ipv6Subnet is at most 128, and onStoreFailure is 'refuse', 'allow' or 'local'.",
    )
  }
  const subnets = memo((address) => subnetOf(address, ipv6Subnet))
  const networkOf = (address: string) => (address.includes(':') ? subnets(address) : address)
  const isCovered = paths && pathTest(paths)
  // A GET route also answers HEAD.
  const methods = givenMethods?.flatMap((method) =>
    method.toUpperCase() === 'GET' ? ['GET', 'HEAD'] : [method.toUpperCase()],
  )

  function verdict({ count, resetMs }: { count: number; resetMs: number }) {
    if (count <= max) return undefined
    const seconds = Math.max(1, Math.ceil(resetMs / 1000))
    return status(429, {
      headers: { 'retry-after': seconds },
      message: `The limit of ${max} requests is used up. Try again in ${seconds} s.`,
    })
  }

  function count(req: Req, limiter: Limiter, chosen: string | number | null | undefined) {
    // A chosen key is hashed: it may be long, personal, or made to look like an address.
    const who = chosen == null || chosen === '' ? networkOf(req.ip) : hash('sha256', String(chosen), 'base64url')
    if (limiter.assets?.covers(req, who)) return undefined
    if (limiter.store === limiter.local) return verdict(limiter.local.hit(who, windowMs))
    try {
      const counted = limiter.store.hit(limiter.prefix + who, windowMs)
      const judge = (answer: Awaited<typeof counted>) => {
        limiter.failing = false
        return verdict(answer)
      }
      return isThenable(counted) ? counted.then(judge, (err) => withoutStore(req, limiter, who, err)) : judge(counted)
    } catch (err) {
      return withoutStore(req, limiter, who, err)
    }
  }

  function withoutStore(req: Req, limiter: Limiter, who: string, err: unknown) {
    if (!limiter.failing) req.log.error({ err }, `The rate limit's store failed; onStoreFailure is '${onStoreFailure}'`)
    limiter.failing = true
    if (onStoreFailure === 'local') return verdict(limiter.local.hit(who, windowMs))
    return onStoreFailure === 'allow' ? undefined : { ...status(503, { headers: { 'retry-after': 1 } }), error: err }
  }

  return {
    name: 'rateLimit',
    info: { max, maxAssets, windowMs, paths, methods, ownStore: store !== undefined },
    init(context) {
      const settings = hash('sha256', JSON.stringify([max, windowMs, paths, methods]), 'base64url').slice(0, 8)
      const twins = started.get(context) ?? new Map<string, number>()
      started.set(context, twins.set(settings, (twins.get(settings) ?? 0) + 1))
      const local = new MemoryCounters(maxKeys)
      const add = context.rateLimits?.add
      const batched = add && max >= GENEROUS ? new BatchedCounters(add, maxKeys) : undefined
      return {
        store: store ?? batched ?? context.rateLimits ?? local,
        local,
        assets: maxAssets > 0 ? new AssetAllowance({ maxAssets, maxFalse: max, windowMs, maxKeys }) : undefined,
        prefix: `${settings}.${twins.get(settings)}:`,
        failing: false,
      }
    },
    preRequest(req, limiter) {
      if ((methods && !methods.includes(req.method)) || (isCovered && !isCovered(req))) return
      return key ? andThen(key(req), (chosen) => count(req, limiter, chosen)) : count(req, limiter, undefined)
    },
    postRequest: maxAssets > 0 ? (req, res, limiter) => limiter.assets?.review(req, res) : undefined,
  } satisfies Plugin<Limiter>
}
