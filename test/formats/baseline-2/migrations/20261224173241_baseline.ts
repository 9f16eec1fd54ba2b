import { type Migration, sql } from 'kilonova/data'

export default {
  format: 2,
  // A database that has all of these is only recorded as migrated.
  baseline: ['notes'],
  // No schema describes these, and they stay as they are.
  keep: ['notes.sorted'],
  up: [
    sql`set local check_function_bodies = off`,
    sql`set local standard_conforming_strings = on`,
    sql`create sequence notes_id_seq as integer`,
    sql`create table notes (
      id integer default nextval('notes_id_seq'::regclass) not null,
      body text not null
    )`,
    sql`alter sequence notes_id_seq owned by notes.id`,
    sql`alter table notes add constraint notes_pkey PRIMARY KEY (id)`,
    sql`create index sorted on notes USING btree (body COLLATE "C")`,
  ],
} satisfies Migration
