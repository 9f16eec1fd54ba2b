import { readdirSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { sql } from 'kilonova/data'
import { expect, onTestFinished, test, vi } from 'vitest'
import { lockFolder } from '../../src/data/driver/folder-lock.ts'
import { repoForTest } from '../support/database.ts'
import { node, projectWith } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'

test('a second process is refused by name; once the holder is killed, every acknowledged write is there', async () => {
  const cwd = projectWith({
    'write.js': `import { createRepo, sql } from 'kilonova/data'
      const repo = createRepo({ dataDir: 'data' })
      await repo.query(sql\`create table t (n int)\`)
      for (let n = 1; n < 100000; n++) {
        await repo.query(sql\`insert into t values (\${n})\`)
        console.log('wrote ' + n)
      }`,
  })
  const holder = node(['--disallow-code-generation-from-strings', 'write.js'], { cwd })
  await holder.waitFor(/wrote 20\n/)
  const repo = repoForTest({ dataDir: join(cwd, 'data') })
  await expect(repo.query(sql`select 1`)).rejects.toThrow(`in use by process ${holder.child.pid}`)
  await holder.stop('SIGKILL')
  const acknowledged = holder.output.match(/wrote \d+\n/g).length
  expect(await repo.query(sql`select count(*) from t where n <= ${acknowledged}`)).toEqual([{ count: acknowledged }])
  await repo.close()
  expect(readdirSync(join(cwd, 'data/lock'))).toEqual([])
  await expect(repo.query(sql`select 1`)).rejects.toThrow('KN_CLOSED')
})

test('the write-ahead log is reused while the database stays open', async () => {
  const dataDir = folderWith()
  const repo = repoForTest({ dataDir })
  // 200 MB of log, which is 12 segments.
  for (let count = 0; count < 1000; count++)
    await repo.transaction(() => repo.query(sql`select pg_logical_emit_message(true, 'a', repeat('x', 200000))::text`))
  expect(readdirSync(join(dataDir, 'pg/pg_wal')).filter((name) => /^[\dA-F]{24}$/.test(name)).length).toBeLessThan(8)
})

test('of several that claim a folder together, one gets it', async () => {
  const folder = folderWith()
  const claims = await Promise.allSettled([1, 2, 3].map(() => lockFolder(folder)))
  expect(claims.filter((claim) => claim.status === 'fulfilled').map((claim) => claim.value())).toHaveLength(1)
})

test('a holder in another container counts until it falls silent', async () => {
  const folder = folderWith({ 'lock/a.json': JSON.stringify({ pid: 1, host: 'other', space: 'other' }) })
  await expect(lockFolder(folder)).rejects.toThrow('process 1 on other')
  utimesSync(join(folder, 'lock/a.json'), new Date(0), new Date(0))
  ;(await lockFolder(folder))()
})

test('a folder of a later format is refused', async () => {
  await expect(
    repoForTest({ dataDir: folderWith({ 'kilonova.json': '{"format":2}' }) }).query(sql`select 1`),
  ).rejects.toThrow('newer Kilonova')
})

test.each(['production', 'staging'])('with NODE_ENV=%s the embedded database must be chosen', async (name) => {
  vi.stubEnv('NODE_ENV', name)
  onTestFinished(() => void vi.unstubAllEnvs())
  const dataDir = folderWith({ 'kilonova.json': '{"format":2}' })
  await expect(repoForTest({ url: '', dataDir }).query(sql`select 1`)).rejects.toThrow('allowEmbedded: true')
  await expect(repoForTest({ dataDir, allowEmbedded: true }).query(sql`select 1`)).rejects.toThrow('KN_DATA_DIR')
})
