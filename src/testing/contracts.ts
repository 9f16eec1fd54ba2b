import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { MaybePromise } from '../base/async/thenable.ts'
import type { PubSub, PubSubEvent, RateLimitStore, SessionStore } from '../index.ts'

/** Checks by name. Give each to your test runner: `for (const [name, check] of …) test(name, check)`. */
export type Contract = [name: string, check: () => Promise<void>][]

function contract<T>(
  make: () => MaybePromise<T>,
  checks: Record<string, (subject: T, key: string) => Promise<void>>,
): Contract {
  return Object.entries(checks).map(([name, check]) => [name, async () => check(await make(), randomUUID())])
}

const inAMinute = () => Date.now() + 60_000
const times = <T>(count: number, run: (index: number) => T) =>
  Promise.all(Array.from({ length: count }, (_, index) => run(index)))

/** What Kilonova relies on in a session store. */
export function sessionStoreContract(make: () => MaybePromise<SessionStore>): Contract {
  const valuesAt = async (store: SessionStore, key: string) => ({ ...(await store.load(key))?.values })
  return contract(make, {
    async 'a session comes back as it was stored, under its own key only'(store, key) {
      const values = { 'v:a': '"é😀\\u0000"', 'v:{"odd\'': '', 'v:1': '1' }
      const expiresAt = inAMinute()
      await store.create(key, { values, expiresAt })
      assert.deepEqual(await valuesAt(store, key), values)
      assert.equal((await store.load(key))?.expiresAt, expiresAt)
      assert.equal(await store.load(randomUUID()), undefined)
    },
    async 'an update changes only what it names, and moves the expiry'(store, key) {
      await store.create(key, { values: { a: '1', b: '2', c: '3' }, expiresAt: inAMinute() })
      const expiresAt = inAMinute() + 5000
      await store.update(key, { set: { a: 'new', d: '4' }, remove: ['b'], expiresAt })
      await store.update(key, { set: {}, remove: [], expiresAt })
      assert.deepEqual(await valuesAt(store, key), { a: 'new', c: '3', d: '4' })
      assert.equal((await store.load(key))?.expiresAt, expiresAt)
    },
    async 'updates at the same time all survive'(store, key) {
      await store.create(key, { values: { first: '' }, expiresAt: inAMinute() })
      await times(20, (index) => store.update(key, { set: { [`k${index}`]: '' }, remove: [], expiresAt: inAMinute() }))
      assert.equal(Object.keys(await valuesAt(store, key)).length, 21)
    },
    async 'one caller gets a deleted session, and no update brings it back'(store, key) {
      await store.create(key, { values: { a: '1' }, expiresAt: inAMinute() })
      const taken = (await times(5, () => store.delete(key))).filter(Boolean)
      assert.deepEqual(
        taken.map((session) => ({ ...session?.values })),
        [{ a: '1' }],
      )
      await store.update(key, { set: { a: '2' }, remove: [], expiresAt: inAMinute() })
      assert.equal(await store.load(key), undefined)
    },
    async 'an expired session is gone, and a sweep spares the living'(store, key) {
      await store.create(key, { values: { a: '1' }, expiresAt: Date.now() + 20 })
      await store.create(`${key}-living`, { values: { a: '1' }, expiresAt: inAMinute() })
      await sleep(60)
      assert.equal(await store.load(key), undefined)
      await store.update(key, { set: {}, remove: [], expiresAt: inAMinute() })
      assert.equal(await store.delete(key), undefined)
      await store.sweep?.()
      assert.deepEqual(await valuesAt(store, `${key}-living`), { a: '1' })
    },
  })
}

/** What `rateLimit` relies on in a store. */
export function rateLimitStoreContract(make: () => MaybePromise<RateLimitStore>): Contract {
  return contract(make, {
    async 'hits at the same time each get their own count, by key'(store, key) {
      const counts = (await times(50, () => store.hit(key, 60_000))).map(({ count }) => count)
      assert.deepEqual(
        counts.sort((a, b) => a - b),
        await times(50, (index) => index + 1),
      )
      assert.equal((await store.hit(`${key}-other`, 60_000)).count, 1)
    },
    async 'later hits do not lengthen the window'(store, key) {
      await store.hit(key, 60_000)
      await sleep(50)
      const { resetMs } = await store.hit(key, 60_000)
      assert.ok(resetMs > 0 && resetMs < 59_990, `resetMs is ${resetMs}`)
    },
    async 'the count starts over when the window ends'(store, key) {
      await store.hit(key, 20)
      await sleep(60)
      assert.equal((await store.hit(key, 60_000)).count, 1)
      assert.equal((await store.hit(key, 60_000)).count, 2)
    },
  })
}

async function until(isDone: () => boolean): Promise<void> {
  for (let tries = 0; tries < 1000 && !isDone(); tries++) await sleep(10)
}

async function collect(pubsub: PubSub, channel: string): Promise<PubSubEvent[] & { leave(): void }> {
  const events: PubSubEvent[] = []
  const leave = pubsub.subscribe(channel, (event) => events.push(event))
  await leave.ready
  return Object.assign(events, { leave })
}

const payloads = (events: PubSubEvent[]) => Array.from(events, ({ payload }) => payload)

/** What apps rely on in a back end's transport. `make` gives the `pubsub` of two apps that share it. */
export function pubSubContract(make: () => MaybePromise<readonly [PubSub, PubSub]>): Contract {
  return contract(make, {
    async 'an event arrives once, and looks the same near and far'([near, far], channel) {
      const [here, there] = [await collect(near, channel), await collect(far, channel)]
      await near.broadcast(channel, 'a', { at: new Date(0), n: 1n, text: '\0é\ud800', gone: undefined })
      await near.broadcast(channel, 'b', undefined)
      await until(() => there.length >= 2)
      assert.deepEqual(payloads(here), [{ at: '1970-01-01T00:00:00.000Z', n: '1', text: '\0é\ud800' }, null])
      assert.deepEqual([...there], [...here])
    },
    async "one sender's order is kept, repeats and large payloads included"([near, far], channel) {
      const events = await collect(far, channel)
      const sent = Array.from({ length: 200 }, (_, index) => (index % 50 === 0 ? 'x😀'.repeat(6000) : index >> 1))
      for (const [index, payload] of sent.entries()) {
        void near.broadcast(channel, 'a', payload)
        if (index % 7 === 0) await sleep(0)
      }
      await until(() => events.length >= sent.length)
      assert.deepEqual(payloads(events), sent)
    },
    async 'long names that start alike are different channels'([near, far], channel) {
      const [first, second] = [`${channel.padEnd(99, 'x')}1`, `${channel.padEnd(99, 'x')}2`]
      const [one, two] = [await collect(far, first), await collect(far, second)]
      await near.broadcast(first, 'a', 1)
      await near.broadcast(second, 'a', 2)
      await until(() => two.length > 0)
      assert.deepEqual([payloads(one), payloads(two)], [[1], [2]])
    },
    async 'a subscriber that left hears nothing, and one that takes its place does'([near, far], channel) {
      const gone = await collect(far, channel)
      gone.leave()
      const fresh = await collect(far, channel)
      await near.broadcast(channel, 'a', 1)
      await until(() => fresh.length > 0)
      assert.deepEqual([payloads(gone), payloads(fresh)], [[], [1]])
    },
  })
}
