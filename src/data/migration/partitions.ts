// A change to a partitioned table reaches into its partitions, where no schema says what they have of their own.
import type { Repo } from '../repo/repo.ts'
import { sql } from '../sql/sql.ts'
import { readStructure } from '../structure/structure.ts'
import { undone } from './scratch.ts'

/** The statements that make the partitions and what is theirs alone. */
export async function partitionStatements(scratch: Repo): Promise<string[]> {
  if ((await scratch.query(sql`select from pg_class where relispartition limit 1`)).length === 0) return []
  // Reading them changes the search path, which must not outlast it.
  const items = await undone(scratch, () => readStructure(scratch))
  return items.flatMap(({ isInPartition, statements = [] }) => (isInPartition ? statements : []))
}
