import { spawn } from 'node:child_process'
import { mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished } from 'vitest'
import { clientFor, folderWith } from './serve.ts'

export const root = fileURLToPath(new URL('../..', import.meta.url))

/** A folder in which `kilonova` resolves to the build in this checkout. */
export function projectWith(files) {
  const folder = folderWith({ 'package.json': '{ "type": "module" }', ...files })
  mkdirSync(join(folder, 'node_modules'), { recursive: true })
  symlinkSync(root, join(folder, 'node_modules/kilonova'))
  return folder
}

/** Starts a program, which is killed with all its children when the test ends. It sees no service unless told. */
export function launch(command, args, { env, ...options } = {}) {
  const inherited = Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) =>
        !/^(DATABASE_URL|REDIS_URL|NODE_ENV|VITEST.*|npm_(?!config_(cache|userconfig|globalconfig)).*)$/.test(name),
    ),
  )
  const child = spawn(command, args, {
    cwd: root,
    detached: true,
    ...options,
    env: { ...inherited, NO_COLOR: '1', ...env },
  })
  const run = {
    child,
    output: '',
    stdout: '',
    exited: new Promise((resolve) => child.once('close', (code, signal) => resolve(code ?? signal))),
    async waitFor(pattern) {
      await expect.poll(() => pattern.test(run.output) || child.exitCode !== null, { timeout: 90_000 }).toBe(true)
      expect(run.output).toMatch(pattern)
      return pattern.exec(run.output)
    },
    stop(signal = 'SIGTERM') {
      try {
        process.kill(-child.pid, signal)
      } catch {
        // It has already gone.
      }
      return run.exited
    },
  }
  child.stdout.on('data', (chunk) => Object.assign(run, { output: run.output + chunk, stdout: run.stdout + chunk }))
  child.stderr.on('data', (chunk) => Object.assign(run, { output: run.output + chunk }))
  onTestFinished(() => run.stop('SIGKILL'))
  return run
}

export const node = (args, options) => launch(process.execPath, args, options)

/** Runs a program to its end. */
export async function complete(command, args, options) {
  const run = launch(command, args, options)
  return { code: await run.exited, output: run.output, stdout: run.stdout }
}

export async function succeed(command, args, options) {
  const { code, output, stdout } = await complete(command, args, options)
  expect(code, output).toBe(0)
  return stdout
}

/** Waits for a program to print its URL, and adds a client for it. */
export async function listening(run) {
  const [, url] = await run.waitFor(/[Ll]istening on (https?:\/\/127\.0\.0\.1:\d+)/)
  return Object.assign(run, { url }, clientFor(url))
}
