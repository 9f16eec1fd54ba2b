import { realpathSync } from 'node:fs'
import { sep } from 'node:path'
import { defaultOptions, Liquid, toValue } from 'liquidjs'
import type { MaybePromise } from '../base/async/thenable.ts'
import { refusePromise } from '../base/async/unawaited.ts'
import { Endless } from '../base/time/endless.ts'
import { formatInZone } from '../base/time/time-zone.ts'
import { escapeHtml, Html } from '../http/replies/html.ts'
import { Block } from './block.ts'
import { formatDate } from './date-filter.ts'
import { Case, OPERATORS } from './equality.ts'
import { createRenderer } from './renderer.ts'
import { settle, whenReady } from './settle.ts'

export interface EngineSettings {
  folder: string
  timeZone: string
  cache: boolean
  filters: Readonly<Record<string, (value: never, ...args: never[]) => unknown>>
}

type Filter = (this: unknown, value: unknown, ...args: unknown[]) => unknown

const DATE_FORMATS = {
  date_to_xmlschema: '%FT%T%:z',
  date_to_rfc822: '%a, %d %b %Y %T %z',
  date_to_string: '%d %b %Y',
  date_to_long_string: '%d %B %Y',
}

/** Liquid's own check walks down from the root folder, which Node's permission model forbids. */
function isInside(folder: string, file: string): boolean {
  try {
    return realpathSync.native(file).startsWith(realpathSync.native(folder) + sep)
  } catch {
    return false
  }
}

/** LiquidJS with our escaping and dates. It renders by its own interpreter. In text, nothing is escaped. */
export function createLiquid(
  { folder, timeZone, cache, filters }: EngineSettings,
  { isText = false, isStrict = false } = {},
): Liquid {
  const escaped = isText ? String : escapeHtml
  function toMarkup(given: unknown): string {
    const value: unknown = toValue(given)
    if (typeof value === 'string') return escaped(value)
    if (value === null || value === undefined) return ''
    if (value instanceof Html) return value.markup
    if (value instanceof Date && !(value instanceof Endless)) return formatInZone(value, timeZone)
    refusePromise(value, 'A template')
    return Array.isArray(value) ? value.map(toMarkup).join('') : escaped(String(value))
  }

  const engine = new Liquid({
    root: folder,
    extname: '.liquid',
    fs: { ...defaultOptions.fs, contains: async (root, file) => isInside(root, file), containsSync: isInside },
    cache,
    outputEscape: toMarkup,
    strictFilters: true,
    strictVariables: isStrict,
    lenientIf: isStrict,
    operators: OPERATORS,
  })
  engine.registerTag('case', Case)

  // Liquid's own versions return plain strings, which would then be escaped a second time.
  engine.registerFilter('escape', (value) => new Html(toMarkup(value)))
  engine.registerFilter('escape_once', (value) => new Html(toMarkup(value).replace(/&amp;(#?\w+;)/g, '&$1')))
  engine.registerFilter('newline_to_br', (value) => new Html(toMarkup(value).replace(/\r?\n/g, '<br>\n')))

  engine.registerFilter('date', (value, format = '%B %-d, %Y %H:%M', zone = timeZone) =>
    formatDate(value, format, zone),
  )
  for (const [name, format] of Object.entries(DATE_FORMATS))
    engine.registerFilter(name, (value) => formatDate(value, format, timeZone))

  for (const [name, filter] of Object.entries(filters)) engine.registerFilter(name, filter as Filter)
  return engine
}

export type Engine = (name: string, variables: object, globals: object) => MaybePromise<string>

/** A name may come from a client, and many can lead to one file. */
const MAX_NAMES = 1024

function once<Parse extends (file: string, ...rest: never[]) => unknown>(parse: Parse): Parse {
  const parsed = new Map<string, unknown>()
  function keep(templates: unknown, key: string): unknown {
    if (parsed.size < MAX_NAMES) parsed.set(key, templates)
    return templates
  }
  // The tags only yield what they get, so templates do as well as the generator that would give them.
  return ((file, ...rest) => {
    const key = `${file}\0${rest}`
    return parsed.get(key) ?? whenReady(settle(parse(file, ...rest)), key, keep)
  }) as Parse
}

/** Kept apart so that an app without templates never loads Liquid. */
export function createEngine(settings: EngineSettings): Engine {
  const liquid = createLiquid(settings)
  liquid.renderer.renderTemplates = createRenderer() as Liquid['renderer']['renderTemplates']
  liquid.registerTag('block', Block)
  if (settings.cache) {
    // LiquidJS makes a parser and a loader for each use of a file, only to find it in its cache.
    liquid._parseFile = once(liquid._parseFile.bind(liquid))
    liquid._parseLayoutFile = once(liquid._parseLayoutFile.bind(liquid))
    liquid._parsePartialFile = once(liquid._parsePartialFile.bind(liquid))
  }
  return (name, variables, globals) =>
    settle(liquid._renderFile(name, variables, { globals, sync: false })) as MaybePromise<string>
}
