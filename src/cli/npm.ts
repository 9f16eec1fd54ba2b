import { dirname, join } from 'node:path'
import { type RunResult, run } from '../harden/run.ts'

/** Runs npm itself, which knows the user's registry, proxy and credentials. On Windows its launcher needs a shell, so that is skipped. */
export function npm(args: readonly string[], cwd?: string): Promise<RunResult> {
  const [program = '', ...first] =
    process.platform === 'win32'
      ? [process.execPath, join(dirname(process.execPath), 'node_modules/npm/bin/npm-cli.js')]
      : ['npm']
  return run(program, [...first, ...args], { cwd, env: process.env, timeoutMs: 120_000, maxBytes: 64 * 1024 ** 2 })
}
