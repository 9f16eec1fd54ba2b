// An upload or a JSON file that the app saves looks, on disk, just like a developer's edit. So under `dev` the app's
// process says which paths it writes to, and changes to those neither restart it nor reload the browser.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { absolutePath } from '../../base/project/path.ts'

/** Each function, with the positions of the paths that it changes. Streams and log files go through `open`. */
const WRITERS = {
  open: [0],
  writeFile: [0],
  appendFile: [0],
  truncate: [0],
  unlink: [0],
  rm: [0],
  rename: [0, 1],
  copyFile: [1],
  cp: [1],
  link: [1],
}

function opensForWriting(flags: unknown): boolean {
  if (typeof flags === 'number') return (flags & (fs.constants.O_WRONLY | fs.constants.O_RDWR)) !== 0
  return typeof flags === 'string' && /[wa+]/.test(flags)
}

/** Calls `report` once for each path, before it is written. */
export function reportWrites(report: (path: string) => void): void {
  const reported = new Set<string>()
  function note(given: unknown): void {
    const path =
      typeof given === 'string' || (given instanceof URL && given.protocol === 'file:')
        ? absolutePath(given)
        : undefined
    if (path === undefined || reported.has(path)) return
    reported.add(path)
    report(path)
  }
  for (const [name, positions] of Object.entries(WRITERS)) {
    for (const [holder, key] of [
      [fs, name],
      [fs, `${name}Sync`],
      [fs.promises, name],
    ] as const) {
      const functions: Record<string, (...args: unknown[]) => unknown> = Object(holder)
      const original = functions[key]
      if (!original) continue
      functions[key] = new Proxy(original, {
        apply(target, self, args) {
          if (name !== 'open' || opensForWriting(args[1])) for (const position of positions) note(args[position])
          return Reflect.apply(target, self, args)
        },
      })
    }
  }
  syncBuiltinESMExports()
}
