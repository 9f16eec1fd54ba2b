import { mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { complete, node, root, succeed } from './process.ts'
import { folderWith } from './serve.ts'

const BIN = join(root, 'bin/kilonova.js')

/** The `kilonova` command in one folder: `ok` must succeed, `run` may fail, and `start` keeps running. */
export function cliIn(cwd, bin = BIN) {
  const args = (line) => [bin, ...line.split(' ').filter(Boolean)]
  return {
    cwd,
    ok: (line, env) => succeed('node', args(line), { cwd, env }),
    run: (line, env) => complete('node', args(line), { cwd, env }),
    start: (line, env) => node(args(line), { cwd, env }),
  }
}

/** A new app whose packages are this checkout's, which saves an install. */
export async function newApp() {
  const parent = folderWith()
  await cliIn(parent).ok('new shop')
  const cwd = join(parent, 'shop')
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(root, join(cwd, 'node_modules/kilonova'))
  for (const name of ['@biomejs', '@types', 'oxlint', 'oxlint-tsgolint', 'tsx', 'typescript', '.bin'])
    symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name))
  return cliIn(cwd)
}
