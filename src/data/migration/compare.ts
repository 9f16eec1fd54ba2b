// What it takes to get from a scratch database's structure to what the schemas describe.
import { KilonovaError } from '../../base/error.ts'
import type { Repo } from '../repo/repo.ts'
import { splitTable } from '../schema/names.ts'
import type { Schema } from '../schema/schema.ts'
import { sql } from '../sql/sql.ts'
import { type Catalog, named, type Relation, readCatalog, readRelations, readViewColumns } from './catalog.ts'
import { diff } from './diff.ts'
import {
  guardsOfEncrypted,
  refuseReadersOfEncrypted,
  refuseTriggersOnEncrypted,
  unfilledEncrypted,
} from './encrypted.ts'
import { notesOnDefaults } from './notes.ts'
import { localName, splitPath } from './paths.ts'
import { prerequisitesOf } from './prerequisites.ts'
import { Reconciler, reads } from './reconcile.ts'
import { renameSteps } from './renames.ts'
import { runAll } from './scratch.ts'
import { asPostgresSpellsIt } from './spelling.ts'

export interface Wishes {
  /** Every schema of the application. Embeds among them are passed over. */
  schemas: readonly Schema[]
  /** Old names to new: `{ posts: 'articles', 'users.name': 'full_name' }`. A column goes by its table's new name. */
  rename?: Readonly<Record<string, string>>
  /** What may be removed: `table`, `table.column`, `table.constraint` or `table.index`. */
  drop?: readonly string[]
  /** What may become as the schemas say, although that loosens it or changes what they do not describe. Named as for `drop`. */
  alter?: readonly string[]
  /** What the migrations make, the schemas do not describe, and should stay. Named as for `drop`. */
  keep?: readonly string[]
}

export interface Comparison {
  readonly up: string[]
  readonly down: string[]
  /** What `up` removes without leave, each with the new things that it may have become. */
  readonly unconfirmed: ReadonlyMap<string, readonly string[]>
  /** What `up` loosens without leave. */
  readonly questions: readonly string[]
  /** Where the database has more than the schemas say. */
  readonly left: readonly string[]
  /** What `up` does not do, and one might think that it did. */
  readonly notes: readonly string[]
  /** What the schemas lack and stays, and those of them that no migration lists yet. */
  readonly kept: readonly string[]
  readonly newlyKept: readonly string[]
  readonly existing: Catalog
  readonly namespaces: readonly string[]
}

export function has(catalog: Catalog, path: string): boolean {
  const [table, name] = splitPath(path, catalog.keys())
  const found = catalog.get(table)
  return name === undefined
    ? found !== undefined
    : (named(found?.columns, name) ?? named(found?.rules, name)) !== undefined
}

function without(catalog: Catalog, kept: readonly string[]): Catalog {
  const tables = [...catalog].filter(([table]) => !kept.includes(table))
  return new Map(
    tables.map(([table, { columns, rules, trimmings }]) => {
      const isCompared = ({ name }: { name: string }) => !kept.includes(`${table}.${name}`)
      return [table, { columns: columns.filter(isCompared), rules: rules.filter(isCompared), trimmings }]
    }),
  )
}

/** A view is made by hand, so all that can be done is to say where its schema is wrong. */
async function checkViews(scratch: Repo, views: readonly (readonly [Schema, Relation | undefined])[]): Promise<void> {
  const columns = await readViewColumns(
    scratch,
    views.flatMap(([, relation]) => relation?.id ?? []),
  )
  const faults = views.flatMap(([schema, relation]) => {
    if (!relation) return `no migration makes the view ${schema.table}`
    return [...schema.columns.values()].flatMap((spec) => {
      const column = named(columns.get(relation.id), spec.column)
      if (!column) return `the view ${schema.table} has no column ${spec.column}`
      return reads(spec, column)
        ? []
        : `${schema.table}.${spec.column} is ${column.type}, which a ${spec.type.name} field cannot read`
    })
  })
  if (faults.length > 0)
    throw new KilonovaError(
      'KN_MIGRATION',
      `Make or change a view in a migration of your own:\n  ${faults.join('\n  ')}`,
    )
}

/** Call it in a transaction that will be rolled back. `remembered` is what earlier migrations say to keep. */
export async function compare(scratch: Repo, wishes: Wishes, remembered: readonly string[]): Promise<Comparison> {
  const { keep = [], alter = [], rename = {} } = wishes
  const current = String((await scratch.query(sql`select current_schema()`))[0]?.current_schema)
  const described = [...new Set(wishes.schemas)].filter(({ table }) => table)
  const nameOf = ({ table }: Schema) => localName(table, current)
  const before = await readRelations(scratch)
  const tables = [...before.keys(), ...described.map(nameOf)]
  const renaming = renameSteps(rename, wishes.drop ?? [], { tables, current })
  const { drop } = renaming
  const needs = await prerequisitesOf(
    scratch,
    described.filter(({ options }) => !options.view),
  )
  await runAll(scratch, ['set local standard_conforming_strings = on', ...needs.up, ...renaming.up])

  // Other namespaces are compared only if a schema lives there, or something in them is to go.
  const touched = [...described.map(nameOf), ...drop.map((path) => splitPath(path, tables)[0])]
  const namespaces = touched.flatMap((table) => (table && splitTable(table).namespace) || [])
  const [existing, relations] = [await readCatalog(scratch, namespaces), await readRelations(scratch)]
  const views = described.filter(({ options }) => options.view)
  await checkViews(
    scratch,
    views.map((view) => [view, relations.get(nameOf(view))]),
  )
  // A schema may also stand for a view or a partition without saying so.
  const schemas = described.filter(
    (schema) => !schema.options.view && (existing.has(nameOf(schema)) || !relations.has(nameOf(schema))),
  )
  for (const schema of schemas) await refuseTriggersOnEncrypted(scratch, schema)
  // Whoever lets a thing be dropped also lets it be altered.
  const reconciler = new Reconciler(existing, schemas, {
    alter: [...alter, ...drop],
    keep,
    renamed: renaming.tables,
    current,
  })
  const target = reconciler.target(await asPostgresSpellsIt(scratch, reconciler.said, existing, current))

  const isUndescribed = (path: string) => has(existing, path) && !has(target, path)
  const stillKept = remembered
    .map(renaming.follow)
    .filter(
      (path) =>
        isUndescribed(path) &&
        ![...drop, ...reconciler.superseded].includes(path) &&
        !drop.includes(splitPath(path, tables)[0]),
    )
  const kept = [...new Set([...keep, ...stillKept])]
  for (const schema of schemas) refuseReadersOfEncrypted(schema, nameOf(schema), { existing, target, kept })
  const [from, to] = [without(existing, kept), without(target, kept)]
  const [forward, back] = [diff(from, to), diff(to, from)]
  const tableOf = (path: string) => (tables.includes(path) ? '' : splitPath(path, tables)[0])
  const silent = forward.drops.filter((dropped) => ![...drop, ...reconciler.superseded].includes(dropped))
  return {
    up: [...needs.up, ...renaming.up, ...guardsOfEncrypted(from, to), ...forward.statements],
    down: [...guardsOfEncrypted(to, from), ...back.statements, ...renaming.down, ...needs.down],
    unconfirmed: new Map(silent.map((path) => [path, back.drops.filter((added) => tableOf(added) === tableOf(path))])),
    questions: reconciler.questions,
    left: [...needs.left, ...reconciler.left],
    notes: [
      ...notesOnDefaults(existing, target),
      ...schemas.flatMap((schema) => unfilledEncrypted(schema, nameOf(schema), existing)),
    ],
    kept,
    newlyKept: kept.filter((path) => isUndescribed(path) && !remembered.includes(path)),
    existing,
    namespaces,
  }
}
