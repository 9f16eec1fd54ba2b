import { messageOf } from '../../base/error.ts'
import type { RateLimitStore, SessionStore } from '../../index.ts'
import type { StoredSession } from '../../session/store.ts'
import type { RedisLink } from './connection.ts'

// A session is a hash: its values, and its expiry under "@expires". Each script runs atomically.
const READ = `return redis.call('hgetall', KEYS[1])`
const TAKE = `local fields = redis.call('hgetall', KEYS[1]) redis.call('del', KEYS[1]) return fields`
const WRITE = `
  if ARGV[1] == 'update' and redis.call('exists', KEYS[1]) == 0 then return end
  local firstPair = 5 + ARGV[4]
  for i = 5, firstPair - 1 do redis.call('hdel', KEYS[1], ARGV[i]) end
  for i = firstPair, #ARGV, 2 do redis.call('hset', KEYS[1], ARGV[i], ARGV[i + 1]) end
  redis.call('hset', KEYS[1], '@expires', ARGV[2])
  redis.call('pexpire', KEYS[1], ARGV[3])`
// Not INCRBY, which a user with just the documented rights may not run.
const HIT = `
  local count
  for _ = 1, tonumber(ARGV[2]) do count = redis.call('incr', KEYS[1]) end
  if redis.call('pttl', KEYS[1]) < 0 then redis.call('pexpire', KEYS[1], ARGV[1]) end
  return { count, redis.call('pttl', KEYS[1]) }`

function run<T>(link: RedisLink, script: string, key: string, args: readonly (string | number)[] = []): Promise<T> {
  return link.use((client) =>
    client.sendCommand<T>(['EVAL', script, '1', key, ...args.map(String)]).catch((error: unknown) => {
      // A primary that a failover has demoted keeps its connections. Only a new one finds its successor.
      if (/\bREADONLY\b/.test(messageOf(error))) client.emit('error', error)
      throw error
    }),
  )
}

function toSession(fields: string[]): StoredSession | undefined {
  const pairs = fields.flatMap((name, index) => (index % 2 === 0 ? [[name, fields[index + 1]]] : []))
  const { '@expires': expires, ...values } = Object.fromEntries(pairs)
  return Number(expires) > Date.now() ? { values, expiresAt: Number(expires) } : undefined
}

export function sessionStore(link: RedisLink, prefix: string): SessionStore {
  const keyOf = (key: string) => `${prefix}session:${key}`
  // The time to live is relative, so that it does not depend on the two clocks agreeing.
  const write = (
    mode: string,
    key: string,
    set: StoredSession['values'],
    remove: readonly string[],
    expiresAt: number,
  ) =>
    run<void>(link, WRITE, keyOf(key), [
      mode,
      expiresAt,
      expiresAt - Date.now(),
      remove.length,
      ...remove,
      ...Object.entries(set).flat(),
    ])
  return {
    load: async (key) => toSession(await run(link, READ, keyOf(key))),
    create: (key, { values, expiresAt }) => write('create', key, values, [], expiresAt),
    update: (key, { set, remove, expiresAt }) => write('update', key, set, remove, expiresAt),
    delete: async (key) => toSession(await run(link, TAKE, keyOf(key))),
  }
}

export function rateLimitStore(link: RedisLink, prefix: string): RateLimitStore {
  async function add(key: string, windowMs: number, hits: number) {
    const [count, resetMs] = await run<[number, number]>(link, HIT, `${prefix}rate:${key}`, [windowMs, hits])
    return { count, resetMs }
  }
  return { add, hit: (key, windowMs) => add(key, windowMs, 1) }
}
