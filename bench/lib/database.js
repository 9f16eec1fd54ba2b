import postgres from 'postgres'
import { newPost, times } from './workload.js'

let made = 0

/** Runs `work` with an empty database of its own, on the server in DATABASE_URL. */
export async function withEmptyDatabase(work) {
  if (!process.env.DATABASE_URL)
    throw new Error('Set DATABASE_URL to a local PostgreSQL, with a role that may create databases.')
  const admin = postgres(process.env.DATABASE_URL)
  const name = `kilonova_bench_${process.pid}_${made++}`
  // Without TLS for all: the contenders differ in whether they use it unasked.
  const url = Object.assign(new URL(process.env.DATABASE_URL), { pathname: name, search: 'sslmode=disable' }).href
  await admin`create database ${admin(name)}`
  const sql = postgres(url)
  try {
    // Otherwise every insert waits for the disk, and the disk is what would be measured.
    await admin`alter database ${admin(name)} set synchronous_commit = off`
    return await work(url, sql)
  } finally {
    await sql.end()
    await admin`drop database ${admin(name)} with (force)`
    await admin.end()
  }
}

const ID = 'id bigserial primary key'
const CONTENT = `${ID}, title varchar(255) not null, body text not null, views integer not null, published boolean not null`
const STAMP = 'timestamptz not null default clock_timestamp()'
const TABLES = `
  create table authors (${ID}, name text not null, inserted_at ${STAMP});
  create table posts (${CONTENT}, slug varchar(255) not null unique, author_id bigint not null references authors,
    inserted_at ${STAMP}, updated_at ${STAMP});
  create table comments (${ID}, post_id bigint not null references posts, body text not null, inserted_at ${STAMP});
  create index on comments (post_id);
  create table edits (${ID}, post_id bigint not null references posts, title text not null, inserted_at ${STAMP});
  create table drafts (${CONTENT}, created timestamptz)`

/** The same with 10,000 posts, by 100 authors and with three comments each. Times have microseconds. */
export const withDatabase = (scale, work) =>
  withEmptyDatabase(async (url, sql) => {
    await sql.unsafe(TABLES)
    await sql`insert into authors (name) select 'Author ' || n from generate_series(1, 100) n`
    const post = (n) => ({ ...newPost(n), slug: `post-${n}`, author_id: (n % 100) + 1 })
    for (let batch = 0; batch < 10 * scale; batch++)
      await sql`insert into posts ${sql(times(1000, (n) => post(batch * 1000 + n)))}`
    await sql`insert into comments (post_id, body) select id, 'Well said, and thank you!' from posts, generate_series(1, 3) order by id`
    await sql`vacuum full analyze`
    return work({
      url,
      reset: () => sql`truncate drafts, edits restart identity`,
      drafts: async () => (await sql`select count(*)::int from drafts`)[0].count,
    })
  })
