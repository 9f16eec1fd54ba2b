import { createRepo, sql } from 'kilonova/data'
import { afterAll, beforeAll, beforeEach, describe } from 'vitest'
import { createTables } from '../../support/database.ts'
import { Comment, Post, PostTag, Profile, Tag } from '../fixtures/post.ts'
import { Sample } from '../fixtures/sample.ts'
import { User } from '../fixtures/user.ts'
import { associations } from './associations.ts'
import { callOrder } from './call-order.ts'
import { combining } from './combining.ts'
import { describing } from './describing.ts'
import { embedValues } from './embed-values.ts'
import { existingTables } from './existing-tables.ts'
import { generating } from './generating.ts'
import { migrations } from './migrations.ts'
import { missingValues } from './missing-values.ts'
import { mixedTypes } from './mixed-types.ts'
import { nestedEdits } from './nested-edits.ts'
import { nestedForms } from './nested-forms.ts'
import { nestedModel } from './nested-model.ts'
import { nestedPlans } from './nested-plans.ts'
import { nestedSaves } from './nested-saves.ts'
import { queries } from './queries.ts'
import { repeats } from './repeats.ts'
import { reports } from './reports.ts'
import { searching } from './searching.ts'
import { subqueries } from './subqueries.ts'
import { transactions } from './transactions.ts'
import { upserts } from './upserts.ts'
import { values } from './values.ts'
import { writes } from './writes.ts'

/** The one suite that every database must pass. `prepare` gives the repo's options and a way to clean up. */
export function dataSuite(prepare) {
  const db = { repo: undefined, events: [], logged: [] }
  let cleanUp
  beforeAll(async () => {
    const { drop, ...options } = await prepare()
    cleanUp = drop
    db.repo = createRepo({
      ...options,
      logQueries: (event) => db.events.push(event),
      logger: { error: (fields) => db.logged.push(fields.err) },
    })
    await createTables(db.repo, [User, Post, Comment, Profile, Tag, PostTag, Sample])
  })
  afterAll(async () => {
    await db.repo.close()
    await cleanUp?.()
  })

  for (const part of [values, queries, writes, associations, nestedForms, nestedSaves, transactions]) {
    describe(part.name, () => {
      beforeEach(async () => {
        await db.repo.query(sql`truncate users, posts, comments, profiles, tags, post_tags, line restart identity`)
        db.events.length = 0
        db.logged.length = 0
      })
      part(db)
    })
  }
  // These make tables of their own, in place of those above.
  for (const part of [
    nestedPlans,
    nestedEdits,
    repeats,
    embedValues,
    callOrder,
    missingValues,
    nestedModel,
    subqueries,
    combining,
    searching,
    upserts,
    reports,
    mixedTypes,
    describing,
    existingTables,
    migrations,
    generating,
  ])
    describe(part.name, () => part(db))
}
