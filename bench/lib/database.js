import postgres from 'postgres'
import { newPost, times } from './workload.js'

/** Runs `work` with a database of its own, on the server in DATABASE_URL. */
export async function withDatabase(scale, work) {
  if (!process.env.DATABASE_URL)
    throw new Error('Set DATABASE_URL to a local PostgreSQL, with a role that may create databases.')
  const admin = postgres(process.env.DATABASE_URL)
  const name = `kilonova_bench_${process.pid}`
  // Without TLS for all: the contenders differ in whether they use it unasked.
  const url = Object.assign(new URL(process.env.DATABASE_URL), { pathname: name, search: 'sslmode=disable' }).href
  await admin`create database ${admin(name)}`
  const sql = postgres(url)
  try {
    // Otherwise every insert waits for the disk, and the disk is what would be measured.
    await admin`alter database ${admin(name)} set synchronous_commit = off`
    for (const table of ['posts', 'drafts']) {
      await sql`create table ${sql(table)} (id bigserial primary key, title varchar(255) not null, body text not null, views integer not null, published boolean not null, created timestamptz)`
    }
    for (let batch = 0; batch < 10 * scale; batch++) await sql`insert into posts ${sql(times(1000, newPost))}`
    await sql`update posts set created = '2019-01-01Z'::timestamptz + id * interval '61.001 seconds'`
    await sql`vacuum full analyze`
    return await work({
      url,
      reset: () => sql`truncate drafts restart identity`,
      drafts: async () => (await sql`select count(*)::int from drafts`)[0].count,
    })
  } finally {
    await sql.end()
    await admin`drop database ${admin(name)} with (force)`
    await admin.end()
  }
}
