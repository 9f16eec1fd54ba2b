import type { Said } from '../schema/constraints.ts'
import type { Rule } from './catalog.ts'

const FOREIGN_KEY =
  /^(.*? REFERENCES .*\)(?<! SET \w+ \(.*\))(?: MATCH \w+)?)( ON UPDATE (?:SET \w+|\w+))?( ON DELETE (?:SET \w+(?: \(.*?\))?|\w+))?( DEFERRABLE(?: INITIALLY DEFERRED)?)?(.*)$/s

/** The parts of a foreign key as PostgreSQL spells it. A clause starts with a space, or is empty. */
export function clausesOf({
  definition,
}: Rule): Record<'start' | 'onUpdate' | 'onDelete' | 'deferrable' | 'end', string> {
  const [, start = '', onUpdate = '', onDelete = '', deferrable = '', end = ''] = FOREIGN_KEY.exec(definition) ?? []
  return { start, onUpdate, onDelete, deferrable, end }
}

const refuses = (clause: string) => clause === '' || clause.endsWith('RESTRICT')

/**
 * The old foreign key, with those of the wanted one's clauses that the schema says. `isAltered` is leave for these and
 * for `on delete`; and if neither differs, for taking off the rest.
 */
export function mergedForeignKey(
  old: Rule,
  wanted: Rule,
  says: readonly Said[],
  isAltered: boolean,
): { definition: string; left: string[]; loosened: string[] } {
  const [clauses, asked] = [clausesOf(old), clausesOf(wanted)]
  const [left, loosened]: [string[], string[]] = [[], []]
  const differing = (['onUpdate', 'onDelete', 'deferrable'] as const).filter((name) => {
    const [before, after] = [clauses[name], asked[name]]
    return before !== after && !(refuses(before) && refuses(after)) && !before.startsWith(`${after} (`)
  })
  const isForOne = differing.some((name) => name === 'onDelete' || says.includes(name))
  for (const name of differing) {
    const [before, after] = [clauses[name], asked[name]]
    if (!says.includes(name) && !(isAltered && (name === 'onDelete' || !isForOne))) left.push(before.trim())
    else {
      clauses[name] = after
      if (after !== '' && name !== 'deferrable') loosened.push(after.trim())
    }
  }
  return { definition: Object.values(clauses).join(''), left, loosened }
}
