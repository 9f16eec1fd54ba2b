// What the runner and every contender agree on.

export const port = Number(process.env.PORT)
export const host = '127.0.0.1'
export const scale = Number(process.env.SCALE ?? 1)
export const [variant] = process.argv.slice(2)

export const ORIGIN = 'https://app.example.com'
export const CSP = "default-src 'self'"
export const NO_LIMIT = 1e9

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** With the variant `routes`, this many paths with parameters stand beside `/`. */
export const paths = variant === 'routes' ? times(1000 * scale, (n) => `/shops${n}/:shop/items/:item`) : []

export const newPost = (n) => ({
  title: `Post ${n}: fish & <chips>`,
  body: 'A paragraph of ordinary length, as a post might begin. '.repeat(4),
  views: n,
  published: n % 2 === 0,
})

export const ready = () => process.send('ready')
