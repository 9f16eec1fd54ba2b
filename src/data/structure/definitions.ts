// The queries that turn each kind of object in PostgreSQL's catalogs into the statements that make it.
import { type Sql, sql } from '../sql/sql.ts'

/** One kind of object. Its fragments may name the catalog's row as `o`. */
export interface Definition {
  readonly kind: string
  readonly catalog: string
  /** Further tables, and the condition that picks this kind. */
  readonly rest?: Sql
  readonly name: Sql
  /** The id of its namespace; or that of the table that it is, or belongs to. */
  readonly namespace?: Sql
  readonly table?: Sql
  /** A list, in which nulls are passed over. Without it, the object cannot be rebuilt. */
  readonly statements?: Sql
  /** For a table: its columns, which stand where its first statement has `COLUMNS`. */
  readonly columns?: Sql
  /** Its privileges, its owner, its letter for `acldefault`, and its kind in `grant`. */
  readonly access?: readonly [acl: Sql, owner: Sql, letter: string, kind: string]
  readonly roles?: Sql
}

/** It follows the table's name, and is longer than any name can be. */
export const COLUMNS: string = '(columns)'.repeat(8)

const inNamespace = (id: Sql, name: Sql) =>
  sql`(select concat(quote_ident(nullif(nspname, current_schema())) || '.', quote_ident(${name})) from pg_namespace where oid = ${id})`

const collation = (id: Sql, type: Sql) =>
  sql`' collate ' || nullif(${id}, (select typcollation from pg_type where oid = ${type}))::regcollation`

const storage = (options: Sql) => sql`' with (' || (
  select string_agg(format('%s = %L', option_name, option_value), ', ') from pg_options_to_table(${options})) || ')'`

/** The options of the sequence `s` that are not the usual ones. */
const COUNTING = sql`concat(
  ' increment ' || nullif(seqincrement, 1),
  ' minvalue ' || case when seqincrement < 0 or seqmin <> 1 then seqmin end,
  ' maxvalue ' || case when seqincrement < 0 or seqmax <> (2::numeric ^ (8 * (select typlen from pg_type where oid = seqtypid) - 1) - 1) then seqmax end,
  ' start ' || nullif(seqstart, case when seqincrement > 0 then seqmin else seqmax end),
  ' cache ' || nullif(seqcache, 1), case when seqcycle then ' cycle' end)`

const IDENTITY = sql`(
  select format(' generated %s as identity', case a.attidentity when 'a' then 'always' else 'by default' end) || concat(' (' || nullif(ltrim(
    concat(case when c.relname <> o.relname || '_' || a.attname || '_seq' then 'sequence name ' || c.oid::regclass end, ${COUNTING})), '') || ')')
  from pg_depend join pg_class c on c.oid = objid join pg_sequence s on seqrelid = objid
  where classid = 'pg_class'::regclass and deptype = 'i' and refobjid = o.oid and refobjsubid = a.attnum)`

const ATTRIBUTES = sql`pg_attribute a left join pg_attrdef d on adrelid = a.attrelid and adnum = a.attnum
  where a.attrelid = o.oid and a.attnum > 0 and not a.attisdropped`

/** A NOT NULL that is not validated, or not inherited, needs a statement of its own. */
const IS_PARTIAL_NOT_NULL = sql`contype = 'n' and (not convalidated or connoinherit)`

const isNotNull = (column: Sql) => sql`(${column}.attnotnull and not exists (
  select from pg_constraint where conrelid = ${column}.attrelid and conkey = array[${column}.attnum] and ${IS_PARTIAL_NOT_NULL}))`

/** Whether a default calls a function that needs its table, and so must wait for both. */
const comesLater = (fallback: Sql) => sql`exists (
  select from pg_depend call join pg_depend body on (body.classid, body.objid) = (call.refclassid, call.refobjid)
  where call.classid = 'pg_attrdef'::regclass and call.objid = ${fallback}.oid and call.refclassid = 'pg_proc'::regclass
    and body.refclassid = 'pg_class'::regclass and body.refobjid = ${fallback}.adrelid)`

const TABLE_COLUMNS = sql`(
  select json_agg(array[quote_ident(a.attname), concat(format_type(a.atttypid, a.atttypmod), ${collation(sql`a.attcollation`, sql`a.atttypid`)},
    case a.attgenerated when '' then case when not ${comesLater(sql`d`)} then ' default ' || pg_get_expr(adbin, adrelid) end
      else format(' generated always as (%s) %s', pg_get_expr(adbin, adrelid), case a.attgenerated when 's' then 'stored' else 'virtual' end) end,
    ${IDENTITY}, case when ${isNotNull(sql`a`)} then ' not null' end)] order by a.attnum)
  from ${ATTRIBUTES} and a.attislocal)`

/** What a column's definition does not hold, and where an inherited column differs from its parent's. */
const COLUMN_SETTINGS = sql`array(
  select statement from (
    select a.*, pg_get_expr(adbin, adrelid) as fallback from ${ATTRIBUTES}) a
    left join lateral (
      select ${isNotNull(sql`p`)} as attnotnull, pg_get_expr(adbin, adrelid) as fallback
      from pg_inherits join pg_attribute p on p.attrelid = inhparent and p.attname = a.attname
        left join pg_attrdef on adrelid = inhparent and adnum = p.attnum
      where inhrelid = o.oid order by inhseqno limit 1) parent on true,
    unnest(array(select format('alter table only %s alter column %I %s', o.oid::regclass, a.attname, setting) from unnest(array[
      case when (not a.attislocal or o.relkind = 'v' or a.fallback is null) and a.attgenerated = '' and a.fallback is distinct from parent.fallback
        then coalesce('set default ' || a.fallback, 'drop default') end,
      case when not a.attislocal and ${isNotNull(sql`a`)} and not parent.attnotnull then 'set not null' end,
      'set statistics ' || nullif(a.attstattarget, -1),
      'set (' || (select string_agg(option, ', ') from unnest(a.attoptions) as option where starts_with(option, 'n_distinct')) || ')',
      'set storage ' || case nullif(a.attstorage, (select typstorage from pg_type where oid = a.atttypid))
        when 'p' then 'plain' when 'm' then 'main' when 'e' then 'external' when 'x' then 'extended' end]) as setting where setting is not null)
      || (format('comment on column %s.%I is ', o.oid::regclass, a.attname) || quote_literal(col_description(o.oid, a.attnum)))
    ) with ordinality as settings (statement, place)
  order by a.attname, place)`

const PARENTS = sql`(select string_agg(inhparent::regclass::text, ', ' order by inhseqno) from pg_inherits where inhrelid = o.oid)`

const CREATE_TABLE = sql`concat('create ', case o.relpersistence when 'u' then 'unlogged ' end, 'table ', o.oid::regclass,
  case when o.relispartition then concat(' partition of ', ${PARENTS}, ' ', pg_get_expr(o.relpartbound, o.oid))
    else concat(${COLUMNS}::text, ' inherits (' || ${PARENTS} || ')') end,
  ' partition by ' || pg_get_partkeydef(o.oid), ${storage(sql`o.reloptions`)})`

/** What the index `i` is to its table. */
const INDEX_ROLES = sql`array(
  select format('alter table %s %s %I', i.indrelid::regclass, role, (select relname from pg_class where oid = i.indexrelid))
  from unnest(array[case when i.indisreplident then 'replica identity using index' end, case when i.indisclustered then 'cluster on' end]) as role
  where role is not null)`

const firing = (state: Sql, what: string, name: Sql, table: Sql) => sql`format('alter table %s ', ${table}::regclass)
  || case ${state} when 'D' then 'disable' when 'R' then 'enable replica' when 'A' then 'enable always' end || format(' %s %I', ${what}::text, ${name})`

const on = (name: Sql, table: Sql) => sql`format('%I on %s', ${name}, ${table}::regclass)`

const type = (kind: string, rest: Sql, statement?: Sql): Definition => ({
  kind,
  catalog: 'pg_type',
  rest,
  name: sql`format_type(o.oid, null)`,
  namespace: sql`o.typnamespace`,
  ...(statement && {
    statements: sql`array[concat(${`create ${kind} `}::text, format_type(o.oid, null), ' as ', ${statement})]`,
  }),
})

const relation = (kind: string, rest: Sql, statements?: Sql): Definition => ({
  kind,
  catalog: 'pg_class',
  rest,
  name: sql`o.oid::regclass`,
  table: sql`o.oid`,
  ...(statements && { statements }),
  access: [sql`o.relacl`, sql`o.relowner`, 'r', 'table'],
})

const routine = (kind: string, rest: Sql, statement?: Sql): Definition => ({
  kind,
  catalog: 'pg_proc',
  rest,
  name: sql`format('%s(%s)', ${inNamespace(sql`o.pronamespace`, sql`o.proname`)}, coalesce(nullif(oidvectortypes(o.proargtypes), ''), case o.prokind when 'a' then '*' end))`,
  namespace: sql`o.pronamespace`,
  ...(statement && { statements: sql`array[${statement}]` }),
  access: [sql`o.proacl`, sql`o.proowner`, 'f', kind === 'procedure' ? kind : 'function'],
})

/** PostgreSQL always names its namespace. */
const FUNCTION = sql`(
  select concat('create ', case o.prokind when 'p' then 'procedure ' else 'function ' end, ${inNamespace(sql`o.pronamespace`, sql`o.proname`)},
    rtrim(substr(body, strpos(body, whole) + length(whole)), E'\\n'))
  from pg_get_functiondef(o.oid) as body, format('%s.%I', o.pronamespace::regnamespace, o.proname) as whole)`

const procedure = (id: Sql) => sql`nullif(${id}::oid, 0)::regproc`
/** Without its namespace's name where that is the current one, which `regproc` gives for an overloaded function. */
const functionName = (id: Sql) =>
  sql`(select ${inNamespace(sql`p.pronamespace`, sql`p.proname`)} from pg_proc p where p.oid = ${id})`

const VIEW = sql`concat(o.oid::regclass, ${storage(sql`o.reloptions`)}, E' as\\n', rtrim(pg_get_viewdef(o.oid, true), ';'))`

const REFRESH =
  'do $fill$ begin refresh materialized view %s; exception when others then raise warning using message = sqlerrm; end $fill$'

const unsupported = (kind: string, catalog: string, namespace?: Sql): Definition => ({
  kind,
  catalog,
  name: sql`(pg_identify_object(o.tableoid, o.oid, 0)).identity`,
  ...(namespace && { namespace }),
})

/** In the order in which they are made, unless one needs another first. */
export const DEFINITIONS: readonly Definition[] = [
  {
    kind: 'schema',
    catalog: 'pg_namespace',
    rest: sql`where o.nspname not in ('public', current_schema())`,
    name: sql`quote_ident(o.nspname)`,
    namespace: sql`o.oid`,
    statements: sql`array[format('create schema if not exists %I', o.nspname)]`,
    access: [sql`o.nspacl`, sql`o.nspowner`, 'n', 'schema'],
  },
  {
    kind: 'extension',
    catalog: 'pg_extension',
    rest: sql`join pg_namespace home on home.oid = o.extnamespace where o.extname <> 'plpgsql'`,
    name: sql`quote_ident(o.extname)`,
    statements: sql`array[concat('create extension if not exists ', quote_ident(o.extname),
      ' with schema ' || quote_ident(nullif(home.nspname, current_schema())))]`,
  },
  {
    kind: 'collation',
    catalog: 'pg_collation',
    name: sql`o.oid::regcollation`,
    namespace: sql`o.collnamespace`,
    statements: sql`array[format('create collation %s (provider = %s, locale = %L, deterministic = %s)', o.oid::regcollation,
      case o.collprovider when 'i' then 'icu' when 'b' then 'builtin' else 'libc' end,
      coalesce(to_jsonb(o) ->> 'colllocale', to_jsonb(o) ->> 'colliculocale', o.collcollate), o.collisdeterministic::text)]`,
  },
  {
    kind: 'text search dictionary',
    catalog: 'pg_ts_dict',
    rest: sql`join pg_ts_template t on t.oid = o.dicttemplate`,
    name: sql`o.oid::regdictionary`,
    namespace: sql`o.dictnamespace`,
    statements: sql`array[format('create text search dictionary %s (template = %s%s)', o.oid::regdictionary,
      ${inNamespace(sql`t.tmplnamespace`, sql`t.tmplname`)}, ', ' || o.dictinitoption)]`,
  },
  {
    kind: 'text search configuration',
    catalog: 'pg_ts_config',
    rest: sql`join pg_ts_parser p on p.oid = o.cfgparser`,
    name: sql`o.oid::regconfig`,
    namespace: sql`o.cfgnamespace`,
    statements: sql`format('create text search configuration %s (parser = %s)', o.oid::regconfig, ${inNamespace(sql`p.prsnamespace`, sql`p.prsname`)})
      || array(select format('alter text search configuration %s add mapping for %s with %s', o.oid::regconfig, string_agg(alias, ', ' order by alias), chain)
        from (select maptokentype, string_agg(mapdict::regdictionary::text, ', ' order by mapseqno) as chain from pg_ts_config_map where mapcfg = o.oid group by 1) m
          join ts_token_type(o.cfgparser) on tokid = maptokentype group by chain order by chain)`,
  },
  type(
    'type',
    sql`where o.typtype = 'e'`,
    sql`format('enum (%s)', (select string_agg(quote_literal(enumlabel), ', ' order by enumsortorder) from pg_enum where enumtypid = o.oid))`,
  ),
  type(
    'domain',
    sql`where o.typtype = 'd'`,
    sql`concat(format_type(o.typbasetype, o.typtypmod), ${collation(sql`o.typcollation`, sql`o.typbasetype`)},
      ' default ' || pg_get_expr(o.typdefaultbin, 0), case when o.typnotnull then ' not null' end)`,
  ),
  {
    kind: 'constraint',
    catalog: 'pg_constraint',
    rest: sql`where o.contypid <> 0 and o.contype = 'c'`,
    name: sql`format('%I on domain %s', o.conname, format_type(o.contypid, null))`,
    namespace: sql`o.connamespace`,
    statements: sql`array[format('alter domain %s add constraint %I %s', format_type(o.contypid, null), o.conname, pg_get_constraintdef(o.oid, true))]`,
  },
  type(
    'type',
    sql`join pg_class c on c.oid = o.typrelid where c.relkind = 'c'`,
    sql`format('(%s)', (select string_agg(concat(quote_ident(attname), ' ', format_type(atttypid, atttypmod), ${collation(sql`attcollation`, sql`atttypid`)}), ', ' order by attnum)
      from pg_attribute where attrelid = c.oid and not attisdropped))`,
  ),
  type(
    'type',
    sql`join pg_range r on r.rngtypid = o.oid`,
    sql`format('range (subtype = %s%s)', format_type(rngsubtype, null), ', subtype_diff = ' || ${functionName(sql`rngsubdiff`)})`,
  ),
  type('type', sql`where o.typtype = 'b'`),
  {
    ...relation(
      'sequence',
      sql`join pg_sequence s on seqrelid = o.oid`,
      sql`array[concat('create ', case o.relpersistence when 'u' then 'unlogged ' end, 'sequence ', o.oid::regclass, ' as ' || nullif(format_type(seqtypid, null), 'bigint'), ${COUNTING})]`,
    ),
    access: [sql`o.relacl`, sql`o.relowner`, 's', 'sequence'],
  },
  routine('function', sql`where o.prokind in ('f', 'w')`, FUNCTION),
  routine('procedure', sql`where o.prokind = 'p'`, FUNCTION),
  routine(
    'aggregate',
    sql`join pg_aggregate on aggfnoid = o.oid where aggkind = 'n' and aggmtransfn = 0 and aggserialfn = 0`,
    sql`format('create aggregate %s(%s) (%s)', ${inNamespace(sql`o.pronamespace`, sql`o.proname`)}, coalesce(nullif(pg_get_function_arguments(o.oid), ''), '*'),
      concat_ws(', ', 'sfunc = ' || ${functionName(sql`aggtransfn`)}, 'stype = ' || format_type(aggtranstype, null), 'initcond = ' || quote_literal(agginitval),
        'finalfunc = ' || ${functionName(sql`aggfinalfn`)}, case when aggfinalextra then 'finalfunc_extra' end, 'combinefunc = ' || ${functionName(sql`aggcombinefn`)},
        'sortop = ' || (select oprname from pg_operator where oid = aggsortop), 'parallel = ' || case o.proparallel when 's' then 'safe' when 'r' then 'restricted' end))`,
  ),
  routine(
    'aggregate',
    sql`join pg_aggregate on aggfnoid = o.oid where aggkind <> 'n' or aggmtransfn <> 0 or aggserialfn <> 0`,
  ),
  {
    kind: 'operator',
    catalog: 'pg_operator',
    rest: sql`where o.oprcode <> 0`,
    name: sql`o.oid::regoperator`,
    namespace: sql`o.oprnamespace`,
    statements: sql`array[format('create operator %s (%s)', split_part(o.oid::regoperator::text, '(', 1), concat_ws(', ', 'function = ' || ${functionName(sql`o.oprcode`)},
      'leftarg = ' || format_type(nullif(o.oprleft, 0), null), 'rightarg = ' || format_type(nullif(o.oprright, 0), null),
      'commutator = ' || (select oprname from pg_operator where oid = o.oprcom), 'negator = ' || (select oprname from pg_operator where oid = o.oprnegate),
      'restrict = ' || ${procedure(sql`o.oprrest`)}, 'join = ' || ${procedure(sql`o.oprjoin`)}, case when o.oprcanhash then 'hashes' end, case when o.oprcanmerge then 'merges' end))]`,
  },
  {
    kind: 'cast',
    catalog: 'pg_cast',
    name: sql`format('(%s as %s)', format_type(o.castsource, null), format_type(o.casttarget, null))`,
    statements: sql`array[concat('create cast (', format_type(o.castsource, null), ' as ', format_type(o.casttarget, null), ') ',
      case o.castmethod when 'i' then 'with inout' when 'b' then 'without function' else 'with function ' || o.castfunc::regprocedure end,
      case o.castcontext when 'a' then ' as assignment' when 'i' then ' as implicit' end)]`,
  },
  {
    ...relation(
      'table',
      sql`where o.relkind in ('r', 'p')`,
      sql`${CREATE_TABLE} || ${COLUMN_SETTINGS} || array(
        select format('alter table %s %s', o.oid::regclass, change) from (values
          ('enable row level security', o.relrowsecurity), ('force row level security', o.relforcerowsecurity),
          ('replica identity full', o.relreplident = 'f'), ('replica identity nothing', o.relreplident = 'n')) as changes (change, holds)
        where holds
      ) || (format('alter table %s of ', o.oid::regclass) || nullif(o.reloftype, 0)::regtype) || array(
        select format('alter sequence %s owned by %s.%I', objid::regclass, o.oid::regclass, attname)
        from pg_depend join pg_sequence on seqrelid = objid join pg_attribute on attrelid = refobjid and attnum = refobjsubid
        where classid = 'pg_class'::regclass and deptype = 'a' and refobjid = o.oid order by 1)`,
    ),
    columns: TABLE_COLUMNS,
  },
  {
    kind: 'default',
    catalog: 'pg_attrdef',
    rest: sql`join pg_attribute a on (attrelid, attnum) = (o.adrelid, o.adnum) where ${comesLater(sql`o`)}`,
    name: on(sql`a.attname`, sql`o.adrelid`),
    table: sql`o.adrelid`,
    statements: sql`array[format('alter table %s alter column %I set default %s', o.adrelid::regclass, a.attname, pg_get_expr(o.adbin, o.adrelid))]`,
  },
  relation('foreign table', sql`where o.relkind = 'f'`),
  {
    kind: 'constraint',
    catalog: 'pg_constraint',
    rest: sql`left join pg_index i on i.indexrelid = o.conindid
      where o.conrelid <> 0 and (o.contype in ('p', 'u', 'x') or ((o.contype = 'c' or ${IS_PARTIAL_NOT_NULL}) and o.conislocal))`,
    name: on(sql`o.conname`, sql`o.conrelid`),
    table: sql`o.conrelid`,
    statements: sql`format('alter table %s add constraint %I %s', o.conrelid::regclass, o.conname, pg_get_constraintdef(o.oid, true)) || ${INDEX_ROLES}`,
  },
  relation('view', sql`where o.relkind = 'v'`, sql`('create view ' || ${VIEW}) || ${COLUMN_SETTINGS}`),
  relation(
    'materialized view',
    sql`where o.relkind = 'm'`,
    // Its query may fail on empty tables, or want a setting.
    sql`array['create materialized view ' || ${VIEW} || ' with no data', format(${REFRESH}, o.oid::regclass)] || ${COLUMN_SETTINGS}`,
  ),
  {
    kind: 'index',
    catalog: 'pg_class',
    rest: sql`join pg_index i on i.indexrelid = o.oid where i.indisvalid or o.relkind = 'I'`,
    name: sql`o.oid::regclass`,
    table: sql`i.indrelid`,
    statements: sql`format('create %sindex %I on %s %s', case when i.indisunique then 'unique ' end, o.relname, i.indrelid::regclass,
      substring(pg_get_indexdef(o.oid, 0, true) from '^(?:"[^"]*"|[^"])*? (USING .*)$')) || ${INDEX_ROLES}`,
  },
  {
    kind: 'constraint',
    catalog: 'pg_constraint',
    rest: sql`where o.contype = 'f' and o.conparentid = 0`,
    name: on(sql`o.conname`, sql`o.conrelid`),
    table: sql`o.conrelid`,
    statements: sql`array[format('alter table %s add constraint %I %s', o.conrelid::regclass, o.conname, pg_get_constraintdef(o.oid, true))]`,
  },
  {
    kind: 'statistics',
    catalog: 'pg_statistic_ext',
    name: inNamespace(sql`o.stxnamespace`, sql`o.stxname`),
    table: sql`o.stxrelid`,
    statements: sql`array[replace(pg_get_statisticsobjdef(o.oid), format('STATISTICS %I.', current_schema()), 'STATISTICS ')]`,
  },
  {
    kind: 'trigger',
    catalog: 'pg_trigger',
    rest: sql`where not o.tgisinternal and o.tgparentid = 0`,
    name: on(sql`o.tgname`, sql`o.tgrelid`),
    table: sql`o.tgrelid`,
    statements: sql`array[pg_get_triggerdef(o.oid, true), ${firing(sql`o.tgenabled`, 'trigger', sql`o.tgname`, sql`o.tgrelid`)}]`,
  },
  {
    kind: 'trigger',
    catalog: 'pg_trigger',
    rest: sql`where o.tgenabled <> (select tgenabled from pg_trigger where oid = o.tgparentid and not tgisinternal)`,
    name: on(sql`o.tgname`, sql`o.tgrelid`),
    table: sql`o.tgrelid`,
    statements: sql`array[coalesce(${firing(sql`o.tgenabled`, 'trigger', sql`o.tgname`, sql`o.tgrelid`)}, format('alter table %s enable trigger %I', o.tgrelid::regclass, o.tgname))]`,
  },
  {
    kind: 'rule',
    catalog: 'pg_rewrite',
    rest: sql`where o.rulename <> '_RETURN'`,
    name: on(sql`o.rulename`, sql`o.ev_class`),
    table: sql`o.ev_class`,
    statements: sql`array[rtrim(pg_get_ruledef(o.oid, true), ';'), ${firing(sql`o.ev_enabled`, 'rule', sql`o.rulename`, sql`o.ev_class`)}]`,
  },
  {
    kind: 'policy',
    catalog: 'pg_policy',
    name: on(sql`o.polname`, sql`o.polrelid`),
    table: sql`o.polrelid`,
    roles: sql`o.polroles`,
    statements: sql`array[concat('create policy ', ${on(sql`o.polname`, sql`o.polrelid`)}, case when not o.polpermissive then ' as restrictive' end,
      ' for ' || case o.polcmd when 'r' then 'select' when 'a' then 'insert' when 'w' then 'update' when 'd' then 'delete' end,
      ' to ' || (select string_agg(role::regrole::text, ', ' order by role::regrole::text) from unnest(o.polroles) as role where role <> 0),
      ' using (' || pg_get_expr(o.polqual, o.polrelid) || ')', ' with check (' || pg_get_expr(o.polwithcheck, o.polrelid) || ')')]`,
  },
  unsupported('operator class', 'pg_opclass', sql`o.opcnamespace`),
  unsupported('text search parser', 'pg_ts_parser', sql`o.prsnamespace`),
  unsupported('text search template', 'pg_ts_template', sql`o.tmplnamespace`),
  unsupported('language', 'pg_language'),
  unsupported('server', 'pg_foreign_server'),
  unsupported('event trigger', 'pg_event_trigger'),
  unsupported('publication', 'pg_publication'),
  unsupported('default privileges', 'pg_default_acl'),
]
