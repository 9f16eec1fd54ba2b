import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, readlinkSync } from 'node:fs'
import { join } from 'node:path'
import type { InstalledPackage } from './packages.ts'

const loads = (modules: string) =>
  `(?:require\\s*\\(|from|import\\s*\\(?|getBuiltinModule\\s*\\()\\s*["'\`](?:node:)?(?:${modules})(?:/promises)?["'\`]`

/** Signs in source text. They show what ordinary code uses; obfuscated code can hide any of them. */
const SIGNS = Object.entries({
  network: new RegExp(
    `${loads('net|tls|https?|http2|dgram|dns')}|(?<![\\w$.])fetch\\s*\\(|\\b(?:globalThis|global|self|window)\\.fetch\\b|\\bnew (?:WebSocket|XMLHttpRequest)\\b`,
  ),
  subprocess: new RegExp(loads('child_process|cluster|worker_threads')),
  'file system': new RegExp(loads('fs')),
  environment:
    /\bprocess\s*(?:\??\.\s*env\b|\[\s*["'`]env)|\{[^{}]{0,80}\benv\b[^{}]{0,80}\}\s*(?:=\s*process\b|from\s*["'](?:node:)?process)/,
  'dynamic code': new RegExp(
    `${loads('vm')}|(?<![\\w$.])(?:eval|Function)\\s*\\(|\\bcreateRequire\\s*\\(|(?<![\\w$.])(?:require|import)\\s*\\(\\s*[^\\s"'\`)/]`,
  ),
  'native code': /\bprocess\.(?:dlopen|binding)\b/,
})

/** ELF, Mach-O in its three forms, Windows, and WebAssembly. */
const EXECUTABLE = /^(7f454c46|cffaedfe|cefaedfe|cafebabe|4d5a|0061736d)/

export interface Inspection {
  /** Of every file's path and content. */
  readonly hash: string
  /** Each capability, with the first place that shows it. */
  readonly capabilities: Record<string, string>
}

function* filesUnder(root: string, inner = ''): Generator<{ path: string; content: Buffer }> {
  for (const entry of readdirSync(join(root, inner), { withFileTypes: true }).sort((a, b) =>
    a.name < b.name ? -1 : 1,
  )) {
    const path = inner ? `${inner}/${entry.name}` : entry.name
    // Those at the top are other packages, and are inspected as such.
    if (path === 'node_modules' || path === '.git') continue
    if (entry.isDirectory()) yield* filesUnder(root, path)
    else if (entry.isSymbolicLink()) yield { path, content: Buffer.from(readlinkSync(join(root, path))) }
    else if (entry.isFile()) yield { path, content: readFileSync(join(root, path)) }
  }
}

/** Reads what is installed, which may differ from what the package's repository shows. */
export function inspectPackage({ folder, manifest }: InstalledPackage): Inspection {
  const hash = createHash('sha256')
  const capabilities: Record<string, string> = {}
  const scripts = ['preinstall', 'install', 'postinstall'].filter((name) => manifest.scripts?.[name])
  if (scripts.length > 0)
    capabilities['install script'] = scripts.map((name) => `${name}: ${manifest.scripts?.[name]}`).join('; ')
  for (const { path, content } of filesUnder(folder)) {
    hash.update(`${path}\0${content.length}\0`).update(content)
    // npm compiles a package that has this file, with or without a script.
    if (path === 'binding.gyp') capabilities['install script'] ??= path
    if (/\.(node|gyp)$/.test(path) || (EXECUTABLE.test(content.toString('hex', 0, 4)) && content.includes(0)))
      capabilities['native code'] ??= path
    if (!/(?<!\.d)\.[cm]?[jt]sx?$/.test(path) && content.toString('latin1', 0, 2) !== '#!') continue
    const text = content.toString('latin1')
    for (const [capability, sign] of SIGNS) {
      const index = capability in capabilities ? -1 : text.search(sign)
      if (index !== -1) capabilities[capability] = `${path}:${text.slice(0, index).split('\n').length}`
    }
  }
  return { hash: hash.digest('hex'), capabilities }
}
