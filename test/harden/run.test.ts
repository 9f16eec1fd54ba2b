import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { run } from 'kilonova/harden'
import { expect, onTestFinished, test, vi } from 'vitest'
import { complete, root } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'

const script = (code, args = [], options) => run(process.execPath, ['-e', code, '--', ...args], options)

test('arguments stay arguments, and the environment stays behind', async () => {
  vi.stubEnv('API_KEY', 'CANARY')
  onTestFinished(() => void vi.unstubAllEnvs())
  const args = ['$(echo hi); echo there', '*']
  const { stdout } = await script(
    'console.log(JSON.stringify([process.argv.slice(1), process.env.API_KEY, process.env.OWN, fs.readFileSync(0, "utf8")]))',
    args,
    { env: { OWN: '1' }, input: 'in' },
  )
  expect(JSON.parse(stdout)).toEqual([args, null, '1', 'in'])
})

test('a failing program is a value, and one that cannot start an error', async () => {
  expect(await script('console.error("no"); process.exit(3)')).toMatchObject({ ok: false, code: 3, stderr: 'no\n' })
  await expect(run('echo hi')).rejects.toThrow('KN_RUN')
  await expect(run('echo', [['a']])).rejects.toThrow('KN_BAD_VALUE')
})

test('output is capped, time is limited, and children die too', async () => {
  await expect(script('console.log("x".repeat(5000))', [], { maxBytes: 1000 })).rejects.toThrow('KN_TOO_LARGE')
  await expect(script('setTimeout(() => {}, 30000)', [], { timeoutMs: 50 })).rejects.toThrow('KN_TIMEOUT')

  const [cwd, stop] = [folderWith(), new AbortController()]
  const running = script('fs.writeFileSync("pid", String(child_process.spawn("sleep", ["30"]).pid))', [], {
    cwd,
    signal: stop.signal,
  })
  await expect.poll(() => readFileSync(join(cwd, 'pid'), 'utf8')).toMatch(/\d/)
  stop.abort()
  await expect(running).rejects.toThrow('KN_ABORTED')
  const stat = `/proc/${readFileSync(join(cwd, 'pid'), 'utf8')}/stat`
  await expect.poll(() => !existsSync(stat) || /\) Z/.test(readFileSync(stat, 'utf8'))).toBe(true)
})

test('a program ends with the process that ran it', async () => {
  const file = join(folderWith(), 'pid')
  const sleeper = `fs.writeFileSync(${JSON.stringify(file)}, String(process.pid)); setTimeout(() => {}, 20_000)`
  const parent = `
    import { statSync } from 'node:fs'
    import { run } from 'kilonova/harden'
    run(process.execPath, ['-e', ${JSON.stringify(sleeper)}])
    setInterval(() => statSync(${JSON.stringify(file)}, { throwIfNoEntry: false })?.size && process.exit(), 20)`
  await complete(process.execPath, ['--input-type=module', '-e', parent], { cwd: root })
  const stat = `/proc/${readFileSync(file, 'utf8')}/stat`
  await vi.waitFor(() => expect(!existsSync(stat) || / Z /.test(readFileSync(stat, 'utf8'))).toBe(true), 5000)
})
