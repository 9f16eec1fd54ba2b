import { UsageError } from '../command.ts'

/** The spellings of one resource's name, shown for `blog_post`. */
export interface Names {
  /** BlogPost */
  type: string
  /** blogPost */
  one: string
  /** blogPosts */
  many: string
  /** blog_posts */
  table: string
  /** blog-post */
  file: string
  /** blog-posts */
  path: string
  /** blog post */
  label: string
  /** Blog posts */
  title: string
}

const IRREGULAR = Object.entries({
  person: 'people',
  child: 'children',
  movie: 'movies',
  cookie: 'cookies',
  status: 'statuses',
  bus: 'buses',
  news: 'news',
  series: 'series',
})

export function singular(word: string): string {
  const irregular = IRREGULAR.find((pair) => pair.includes(word))
  return (
    irregular?.[0] ??
    word
      .replace(/([^aeiou])ies$/, '$1y')
      .replace(/(ss|x|ch|sh)es$/, '$1')
      .replace(/([^sui])s$/, '$1')
  )
}

export function plural(word: string): string {
  return (
    IRREGULAR.find(([one]) => one === word)?.[1] ??
    (/[^aeiou]y$/.test(word) ? `${word.slice(0, -1)}ies` : /(s|x|z|ch|sh)$/.test(word) ? `${word}es` : `${word}s`)
  )
}

export const capitalised = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1)
export const camel = (words: readonly string[]): string =>
  words.map((word, index) => (index === 0 ? word : capitalised(word))).join('')

export function wordsOf(name: string): string[] {
  if (!/^[A-Za-z][A-Za-z0-9]*([_-][A-Za-z0-9]+)*$/.test(name))
    throw new UsageError(
      `"${name}" is not a name such as post or blog_post: letters and digits, starting with a letter.`,
    )
  return name
    .replace(/([a-z0-9])([A-Z])/g, '$1_$2')
    .toLowerCase()
    .split(/[_-]/)
}

/** Endings, as in menus, alias, caches and quiz, from which no rule tells the singular and the plural. */
export function isAmbiguous(name: string): boolean {
  const last = wordsOf(name).at(-1) ?? ''
  return /([uia]s|ches|uses|z)$/.test(last) && !IRREGULAR.flat().includes(last)
}

/** Takes the name in the singular or the plural, in any case. With `inPlural`, it is the singular. */
export function namesFor(name: string, inPlural?: string): Names {
  const words = wordsOf(name)
  const given = words.pop() ?? ''
  const last = inPlural ? given : singular(given)
  const [one, many] = [[...words, last], inPlural ? wordsOf(inPlural) : [...words, plural(last)]]
  const type = capitalised(camel(one))
  if (
    [
      'Array',
      'Boolean',
      'Date',
      'Error',
      'Function',
      'Map',
      'Number',
      'Object',
      'Partial',
      'Promise',
      'Req',
      'Row',
      'Set',
      'String',
      'Symbol',
    ].includes(type)
  ) {
    throw new UsageError(`A schema called ${type} would hide something that the code needs. Choose another name.`)
  }
  return {
    type,
    one: camel(one),
    many: camel(many),
    table: many.join('_'),
    file: one.join('-'),
    path: many.join('-'),
    label: one.join(' '),
    title: capitalised(many.join(' ')),
  }
}
