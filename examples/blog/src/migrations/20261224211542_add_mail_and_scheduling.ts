import { type Migration, sql } from 'kilonova/data'

export default {
  format: 1,
  up: [
    sql`alter table "posts" add column "publish_at" timestamp with time zone`,
    sql`alter table "users" add column "email" character varying(255)`,
  ],
  down: [sql`alter table "posts" drop column "publish_at"`, sql`alter table "users" drop column "email"`],
} satisfies Migration
