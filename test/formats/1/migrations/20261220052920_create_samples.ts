import { type Migration, sql } from 'kilonova/data'

export default {
  format: 1,
  up: [
    sql`create table "samples" (
      "id" uuid not null default gen_random_uuid(),
      "integer" integer,
      "bigint" bigint,
      "float" double precision,
      "decimal" numeric,
      "string" character varying(255),
      "text" text,
      "boolean" boolean,
      "date" date,
      "datetime" timestamp with time zone,
      "jsonb" jsonb,
      "bytes" bytea,
      "enum" text,
      "texts" text[],
      "bigints" bigint[],
      "datetimes" timestamp with time zone[],
      "enums" text[],
      "embed" jsonb not null
    )`,
    sql`alter table "samples" add constraint "samples_enum_check" CHECK (enum = ANY (ARRAY['a'::text, 'it''s'::text]))`,
    sql`alter table "samples" add constraint "samples_enums_check" CHECK (enums <@ ARRAY['a'::text, 'b'::text])`,
    sql`alter table "samples" add constraint "samples_pkey" PRIMARY KEY (id)`,
  ],
  down: [sql`drop table "samples"`],
} satisfies Migration
