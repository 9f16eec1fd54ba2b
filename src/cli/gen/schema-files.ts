import type { GeneratedField } from './fields.ts'
import type { Files } from './files.ts'
import type { Names } from './names.ts'

const list = (fields: readonly GeneratedField[]) => `[${fields.map(({ name }) => `'${name}'`).join(', ')}]`

function importsOf(targets: readonly (Names | undefined)[], line: (target: Names) => string): string {
  return [...new Set(targets.flatMap((target) => (target ? `${line(target)}\n` : [])))].join('')
}

/** A resource's schema with its changeset, and sample rows for tests. */
export function schemaFiles({ type, one, table, file }: Names, fields: readonly GeneratedField[]): Files {
  const required = fields.filter(({ optional }) => !optional)
  const others = fields.map(({ target }) => (target?.type === type ? undefined : target))
  const sample = fields.map(({ name, sample }) => `    ${name}: ${sample},`).join('\n')
  const counts = /\bn\b/.test(fields.map((field) => (field.type === 'enum' ? '' : field.sample)).join(' '))
  return {
    [`src/schemas/${file}.ts`]: `import { cast, field, type Row, schema, timestamps } from 'kilonova/data'
${importsOf(others, (target) => `import { ${target.type} } from './${target.file}.ts'`)}
export const ${type} = schema('${table}', {
  id: field.id(),
${fields.map(({ name, definition }) => `  ${name}: ${definition},`).join('\n')}
  ...timestamps(),
})

export type ${type} = Row<typeof ${type}>

/** What a client may set. Keep owners and privileges out of this list, and pass them in \`data\`. */
export function ${one}Changes(data: Partial<${type}>, params: unknown) {
  return cast(${type}, data, params, ${list(fields)})${required.length > 0 ? `.required(${list(required)})` : ''}
}
`,
    [`test/samples/${file}.ts`]: `import assert from 'node:assert/strict'
import { repo } from '../../src/repo.ts'
import { ${one}Changes } from '../../src/schemas/${file}.ts'
${importsOf(
  required.map(({ target }) => target),
  (target) => `import { insert${target.type} } from './${target.file}.ts'`,
)}${counts ? '\nlet made = 0\n' : ''}
/** Valid input, which differs each time. */
export async function ${one}Params() {${counts ? '\n  const n = ++made' : ''}
  return {
${sample}
  }
}

export async function insert${type}() {
  const result = await repo.insert(${one}Changes({}, await ${one}Params()))
  if (!result.ok) assert.fail(JSON.stringify(result.error.errors))
  return result.value
}
`,
  }
}

/** What both kinds of test start with. */
export function testHeader({ type, one, file }: Names): string {
  return `import assert from 'node:assert/strict'
import { test } from 'node:test'
import { repo } from '../src/repo.ts'
import { ${type} } from '../src/schemas/${file}.ts'
import { insert${type}, ${one}Params } from './samples/${file}.ts'
import { visitor } from './support.ts'
`
}

/** The field that tests change and spoil, and a value that it refuses. */
export function probeOf(fields: readonly GeneratedField[]): { name: string; bad: string } {
  const { name = '' } = fields.find(({ type }) => type !== 'jsonb') ?? fields[0] ?? {}
  return { name, bad: "'\\0'" }
}

export const OPEN_NOTE =
  '  // Anyone can use these routes. Give the group a security function before you deploy: `kilonova audit` insists.'
