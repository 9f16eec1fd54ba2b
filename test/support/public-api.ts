import { readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { root } from './process.ts'

const DECLARED =
  /^(?:export )?(?:declare )?(?:abstract )?(?:function|const|let|var|class|interface|type|namespace) (\w+)/
const LINKED = /^(import|export) (type )?\{([^}]*)\} from '(\.[^']+)'/

/** A declaration file's own statements, and where its other names come from. The compiler starts each statement at the margin. */
function readDeclarations(path) {
  const [own, links, exported] = [new Map(), new Map(), []]
  const resolved = (specifier) => join(dirname(path), specifier.replace(/\.[jt]s$/, '.d.ts'))
  const text = readFileSync(path, 'utf8').replace(/^ *\/\*\*[\s\S]*?\*\/\n|^ *#private;\n/gm, '')
  for (const statement of text.trim().split(/\n(?=[a-z])/)) {
    const [, keyword, onlyTypes = '', list, from] = LINKED.exec(statement) ?? []
    for (const item of list?.split(',').filter((item) => item.trim()) ?? []) {
      const [name, alias = name] = item
        .trim()
        .replace(/^type /, '')
        .split(' as ')
      links.set(alias, [resolved(from), name])
      if (keyword === 'export') exported.push(onlyTypes + item.trim().replace(/\w+ as /, ''))
    }
    const [, name] = DECLARED.exec(statement) ?? []
    if (!name) continue
    if (statement.startsWith('export') && !own.has(name))
      exported.push(/^export (interface|type)/.test(statement) ? `type ${name}` : name)
    const inline = statement.replace(
      /import\(["'](\.[^"']+)["']\)\.(\w+)/g,
      (_, from, used) => links.set(used, [resolved(from), used]) && used,
    )
    own.set(name, [...(own.get(name) ?? []), inline.replace(/^(export )?(declare )?/, '')])
  }
  return { own, links, exported }
}

/** What each entry point exports, and every declaration that those lead to. It names no file, so moving code changes nothing. */
export function publicApi() {
  const [visited, declarations] = [new Set(), new Set()]
  const files = new Map()
  const fileAt = (path) => files.get(path) ?? files.set(path, readDeclarations(path)).get(path)
  function visit(path, name) {
    if (visited.has(`${path} ${name}`)) return
    visited.add(`${path} ${name}`)
    const { own, links } = fileAt(path)
    if (!own.has(name)) return links.has(name) && visit(...links.get(name))
    const text = own.get(name).join('\n')
    declarations.add(`${name}\0${text}`)
    // Not the names of members, parameters or strings, which may be spelt like a declaration.
    for (const [used] of text.replace(/'[^']*'|"[^"]*"|\b\w+(?=\??[:(])/g, '').matchAll(/\w+/g)) visit(path, used)
  }
  const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  const lists = Object.entries(exports).map(([entry, { types }]) => {
    const names = types ? fileAt(join(root, types)).exported.toSorted() : []
    for (const name of names) visit(join(root, types), name.replace('type ', ''))
    return [`// ${entry.replace('.', 'kilonova')}`, ...names].join('\n  ')
  })
  return `${[...lists, '// Declarations', ...[...declarations].sort().map((entry) => entry.split('\0')[1])].join('\n\n')}\n`
}
