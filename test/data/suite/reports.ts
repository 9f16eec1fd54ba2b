import { belongsTo, count, expr, field, from, hasMany, not, schema, sql } from 'kilonova/data'
import { beforeAll, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'

const options = { naming: 'snake_case' }
const money = () => field.decimal({ precision: 8, scale: 2 })

const Category = schema('category', { id: field.id().column('category_id'), name: field.string() }, options)
const Film = schema(
  'film',
  {
    id: field.id().column('film_id'),
    title: field.string(),
    rating: field.enum(['G', 'PG', 'R']),
    length: field.integer(),
    categoryId: field.references(() => Category),
    category: belongsTo(() => Category, 'categoryId'),
    rentals: hasMany(() => Rental, 'filmId'),
  },
  options,
)
const Customer = schema(
  'customer',
  {
    id: field.id().column('customer_id'),
    firstName: field.string(),
    lastName: field.string(),
    createDate: field.date(),
    rentals: hasMany(() => Rental, 'customerId'),
  },
  options,
)
const Rental = schema(
  'rental',
  {
    id: field.id().column('rental_id'),
    rentedAt: field.datetime(),
    returnedAt: field.datetime().nullable(),
    price: money(),
    quantity: field.integer(),
    filmId: field.references(() => Film),
    customerId: field.references(() => Customer),
    film: belongsTo(() => Film, 'filmId'),
  },
  options,
)

const [films, customers, rentals] = [from(Film), from(Customer), from(Rental)]
const monthly = rentals
  .select((r) => ({ month: r.rentedAt.startOf('month'), revenue: r.price.times(r.quantity).sum() }))
  .groupBy('month')
const MONTHLY =
  "select date_trunc('month', rented_at, 'UTC') as month, sum(price * quantity) as revenue from rental group by 1"
const timeZone = 'Pacific/Auckland'

const REPORTS = [
  ['revenue per month', monthly.orderBy('month'), `${MONTHLY} order by 1`],
  [
    'a running total, and the change from the month before',
    from(monthly)
      .orderBy('month')
      .selectAlso(({ month, revenue }) => ({
        total: revenue.sum().over({ orderBy: month }),
        change: revenue.minus(revenue.lag({ orderBy: month })),
      })),
    `select *, sum(revenue) over (order by month) as total, revenue - lag(revenue) over (order by month) as change from (${MONTHLY}) m order by 1`,
  ],
  [
    "each category's share of the revenue",
    rentals
      .join('film.category')
      .groupBy('film.category.name')
      .orderBy('film.category.name')
      .select((r) => ({
        name: 'film.category.name',
        percent: r.price.sum().times(100).dividedBy(r.price.sum().sum().over()).round(1),
      })),
    'select name, round(100 * sum(price) / sum(sum(price)) over (), 1) as percent from rental join film using (film_id) join category using (category_id) group by 1 order by 1',
  ],
  [
    'the two most rented films of each category',
    from(
      films.select((f) => ({
        categoryId: 'categoryId',
        title: 'title',
        place: expr.rowNumber({ partitionBy: f.categoryId, orderBy: [expr.count(f.rentals).desc(), f.id] }),
      })),
    )
      .where('place', '<=', 2)
      .orderBy('categoryId')
      .orderBy('place'),
    'select * from (select category_id as "categoryId", title, row_number() over (partition by category_id order by count(rental_id) desc, film_id) as place from film left join rental using (film_id) group by film_id) f where place <= 2 order by 1, 3',
  ],
  [
    'customers with no rentals',
    customers
      .where((c) => not(expr.exists(c.rentals)))
      .orderBy('id')
      .select((c) => ({ name: c.firstName.concat(' ', c.lastName.upper()) })),
    "select first_name || ' ' || upper(last_name) as name from customer left join rental using (customer_id) where rental_id is null order by customer_id",
  ],
  [
    'what each customer has spent, if only nothing',
    customers
      .leftJoin('rentals')
      .groupBy('id')
      .select((c) => ({ id: 'id', spent: c['rentals.price'].sum().coalesce('0') }))
      .orderBy('spent', 'desc')
      .orderBy('id'),
    'select customer_id as id, coalesce(sum(price), 0) as spent from customer left join rental using (customer_id) group by 1 order by 2 desc, 1',
  ],
  [
    'counts with a filter',
    rentals
      .groupBy('filmId')
      .orderBy('filmId')
      .select((r) => ({
        out: expr.count().filter(r.returnedAt.is('is null')),
        dear: r.customerId
          .count({ distinct: true })
          .filter(r.price.is('>', '3').or(r.quantity.is('>', 2)))
          .filter(r.id.is('<', 99).not()),
      })),
    'select count(*) filter (where returned_at is null) as out, count(distinct customer_id) filter (where (price > 3 or quantity > 2) and rental_id >= 99) as dear from rental group by film_id order by film_id',
  ],
  [
    'customers above a total',
    rentals
      .groupBy('customerId')
      .having((r) => r.price.times(r.quantity).sum().is('>', '120'))
      .select('customerId')
      .orderBy('customerId'),
    'select customer_id as "customerId" from rental group by 1 having sum(price * quantity) > 120 order by 1',
  ],
  [
    'films by band of length',
    films
      .select((f) => ({
        band: expr.when(f.length.is('<', 90), 'short', expr.when(f.length.is('<', 130), 'medium', 'long')),
        n: count(),
      }))
      .groupBy('band')
      .orderBy('band'),
    "select case when length < 90 then 'short' when length < 130 then 'medium' else 'long' end as band, count(*) as n from film group by 1 order by 1",
  ],
  [
    'the mean days of a rental, by rating',
    rentals
      .join('film')
      .groupBy('film.rating')
      .orderBy('film.rating')
      .select((r) => ({
        rating: r['film.rating'].lower(),
        days: r.returnedAt.secondsSince(r.rentedAt).dividedBy(86_400).avg().round(2),
      })),
    'select lower(rating) as rating, round(extract(epoch from avg(returned_at - rented_at)) / 86400, 2)::float8 as days from rental join film using (film_id) group by film.rating order by 1',
  ],
  [
    'rentals by local weekday',
    rentals
      .groupBy((r) => r.rentedAt.part('weekday', { timeZone }))
      .select((r) => ({
        day: r.rentedAt.part('weekday', { timeZone }),
        first: r.rentedAt.startOf('day', { timeZone }).min(),
      }))
      .orderBy('day'),
    `select extract(isodow from rented_at at time zone '${timeZone}')::int as day, min(date_trunc('day', rented_at at time zone '${timeZone}') at time zone '${timeZone}') as first from rental group by 1 order by 1`,
  ],
  [
    'new customers per quarter',
    customers
      .select((c) => ({ quarter: c.createDate.startOf('quarter'), n: count() }))
      .groupBy('quarter')
      .orderBy('quarter'),
    "select date_trunc('quarter', create_date)::date as quarter, count(*) as n from customer group by 1 order by 1",
  ],
  [
    'films longer than the mean of their category',
    films
      .where((f) =>
        f.length.is(
          '>',
          films.where({ categoryId: f.categoryId }).select((g) => ({ mean: g.length.avg() })),
        ),
      )
      .select('id')
      .orderBy('id'),
    'select film_id as id from film f where length > (select avg(length) from film g where g.category_id = f.category_id) order by 1',
  ],
  [
    "each customer's last rental",
    customers
      .leftJoin((c) => c.rentals.orderBy('rentedAt', 'desc').limit(1), { as: 'last' })
      .orderBy('id')
      .select((c) => ({ at: 'last.rentedAt', copies: c['last.quantity'].least(2).greatest(0) })),
    'select distinct on (customer_id) rented_at as at, greatest(least(quantity, 2), 0) as copies from customer left join rental using (customer_id) order by customer_id, rented_at desc',
  ],
]

/** Everyday reports on a rental shop, each beside the SQL that it stands for. */
export function reports(db) {
  beforeAll(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, [Category, Film, Customer, Rental])
    for (const statement of [
      "category (name) select 'c' || n from generate_series(1, 4) n",
      "film (title, rating, length, category_id) select 'f' || n, (array['G', 'PG', 'R'])[n % 3 + 1], 60 + n * 37 % 100, n % 4 + 1 from generate_series(1, 20) n",
      "customer (first_name, last_name, create_date) select 'a' || n, 'b' || n, date '2025-01-01' + n * 23 from generate_series(1, 20) n",
      `rental (rented_at, returned_at, price, quantity, film_id, customer_id)
        select at, at + nullif(n % 7, 0) * interval '31 hours', n % 5 + 0.99, n % 3 + 1, n * n % 19 + 1, n * 7 % 15 + 1
        from generate_series(1, 300) n, lateral (select timestamptz '2026-01-01Z' + n * interval '13 hours' as at) t`,
    ])
      await db.repo.query(sql.unsafe(`insert into ${statement}`))
  })

  test.each(REPORTS)('%s', async (_name, query, text) => {
    const expected = await db.repo.query(sql.unsafe(text))
    expect(expected.length).toBeGreaterThan(1)
    expect(await db.repo.all(query)).toEqual(expected)
  })

  const { value } = expr
  test.each([
    [value(7).dividedBy(2), 3.5],
    [value(7).dividedBy(0), null],
    [
      value(2 ** 31 - 1)
        .cast('integer')
        .times(4)
        .minus(0.5),
      8589934587.5,
    ],
    [value(1).times('0.10'), '0.10'],
    [value(2n ** 62n).times(4), 2n ** 64n],
    [value(5n).dividedBy(2).round(1), '2.5'],
    [value(2.5).round(), 3],
    [value(true).cast('integer'), 1],
    [value(sql`'12'`).cast('bigint'), 12n],
    [expr.when(value(false), new Date(0), null), null],
    [expr.when(value(true), 1, 0.5), 1],
  ])('a value keeps its type and its digits: %#', async (expression, expected) => {
    expect(await db.repo.one(films.limit(1).select({ it: expression }))).toEqual({ it: expected })
  })

  test.each([
    ['needs numbers', (film) => film.title.plus(1)],
    ['must be a number', (film) => film.length.plus('length')],
    ['is NaN', (film) => film.length.plus(Number.NaN)],
    ['got undefined', (film) => film.title.coalesce(undefined)],
    ['must be one of', (film) => film.rating.coalesce('none')],
    ['mixes the types', (film) => film.title.coalesce(film.length)],
    ['is no bigint', () => value(1n).times(0.5)],
    ['a date or a datetime', (film) => film.title.startOf('day')],
    ['takes one of', () => value(new Date()).startOf("day'--")],
    ['name of a zone', () => value(new Date()).part('day', { timeZone: '+05:00' })],
    ['no time of day', () => value('2026-01-01').cast('date').part('hour')],
    ['takes one of', (film) => film.id.cast('int; --')],
  ])('refuses with "%s"', (message, build) => expect(() => films.orderBy(build)).toThrow(message))
}
