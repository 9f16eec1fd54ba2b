// Full-text search. The document is spelt as docs/queries.md gives it, so that an index on that expression is used.
import { KilonovaError, kindOf } from '../../../base/error.ts'
import { checkOptions } from '../../../base/options.ts'
import { isSecret } from '../../schema/field.ts'
import { floatType } from '../../schema/number-types.ts'
import { booleanType } from '../../schema/text-types.ts'
import { literal, Parameter, raw, type Sql, sql } from '../../sql/sql.ts'
import type { Subject } from '../expression.ts'
import { badQuery, computed, steering } from '../term.ts'
import { Expr } from './expr.ts'
import { asText, termIn } from './values.ts'

export interface SearchOptions {
  /** A text search configuration of the database: `english`, `french`, or `simple` for words as they are. */
  language: string
}

const MAX_LENGTH = 1000

/** PostgreSQL's parser takes any text but a NUL, very many words, and more than 32 negations in a row. */
function searchable(text: string): string {
  return text
    .slice(0, MAX_LENGTH)
    .toWellFormed()
    .replaceAll('\0', ' ')
    .replace(/[^\p{L}\p{N}]{16,}/gu, (signs) => (signs.split('-').length > 16 ? signs.replaceAll('-', ' ') : signs))
}

function documentOf(fields: readonly Subject[], language: Sql): Sql {
  const [only, second] = fields
  if (!only) throw badQuery('expr.search() needs at least one field.')
  if (!second && only.type?.sql === 'tsvector') return only.sql
  if (fields.some(({ type }) => type?.sql === 'tsvector'))
    throw badQuery('expr.search() takes either text fields or one tsvector. Join two searches with or().')
  const texts = fields.map((field) => asText(field, 'expr.search()').sql)
  const filled = texts.map((text) => sql`coalesce(${text}, '')`)
  return sql`to_tsvector(${language}, ${second ? sql.join(filled, raw(" || ' ' || ")) : texts[0]})`
}

/** Whether a row matches a search. */
export class Search extends Expr<boolean | null> {
  readonly #rank: Subject

  /** @internal */
  constructor(given: unknown, text: string, options: SearchOptions) {
    checkOptions('expr.search()', options ?? {}, ['language'])
    // It is written into the statement, since an index is only used for a language that is known when planning.
    if (typeof options?.language !== 'string' || !/^\w+(\.\w+)?$/.test(options.language))
      throw new KilonovaError('KN_BAD_OPTION', "expr.search() needs a language, such as { language: 'english' }.")
    if (typeof text !== 'string')
      throw new KilonovaError('KN_BAD_VALUE', `expr.search() looks for a string, but got ${kindOf(text)}.`)
    const fields = [given].flat().map((field) => termIn(field, 'expr.search()'))
    const language = sql`${raw(literal(options.language))}::regconfig`
    const document = documentOf(fields, language)
    const words = sql`websearch_to_tsquery(${language}, ${new Parameter(searchable(text), fields.some(isSecret))})`
    const parts = fields.map(steering)
    super(computed(sql`(${document} @@ ${words})`, booleanType, parts))
    this.#rank = computed(sql`coalesce(ts_rank(${document}, ${words})::float8, 0)`, floatType, parts)
  }

  /** How well the row matches: more is better. */
  rank(): Expr<number> {
    return new Expr(this.#rank)
  }
}
