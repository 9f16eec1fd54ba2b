import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import type { Finding } from './finding.ts'

export interface SourceFile {
  readonly path: string
  readonly text: string
}

interface Rule extends Omit<Finding, 'place'> {
  /** The offsets at which it applies, in code without its comments. */
  find(code: string): number[]
}

const at = (pattern: RegExp) => (code: string) => [...code.matchAll(pattern)].map(({ index }) => index)
const PRIVILEGED =
  /["'`](is_?(admin|staff|superuser|verified|moderator)|admin|superuser|roles?|permissions?|scopes|(user|owner|author|account|tenant|organi[sz]ation)_?id|password_?hash|balance|credits|(email_?)?verified(_at)?)["'`]/gi

/** Where each argument starts and ends, for the call whose "(" is at `open`. */
function argumentsAt(code: string, open: number): [start: number, end: number][] {
  const found: [number, number][] = []
  for (let index = open + 1, start = index, depth = 0; index < code.length && depth >= 0; index++) {
    depth += '([{'.includes(code.charAt(index)) ? 1 : ')]}'.includes(code.charAt(index)) ? -1 : 0
    if (depth > 0 || (depth === 0 && code[index] !== ',')) continue
    found.push([start, index])
    start = index + 1
  }
  return found
}

/** Lists of fields for cast that name a privileged one, also by way of a constant, or that come from an object's keys. */
function privilegedCasts(code: string): number[] {
  const within = (start: number, text: string) =>
    [...at(PRIVILEGED)(text), ...at(/\bObject\.keys\b/g)(text)].map((offset) => start + offset)
  return at(/(?<![\w$.])cast\s*(<[^()]*>)?\(/g)(code).flatMap((call) => {
    const [start, end] = argumentsAt(code, code.indexOf('(', call))[3] ?? [0, 0]
    const words = new Set(code.slice(start, end).match(/(?<!["'`\w])\w+/g))
    const constants = [...code.matchAll(/\b(?:const|let) (\w+)[^=\n]*=\s*\[[^\]]*/g)].filter(([, name = '']) =>
      words.has(name),
    )
    return [within(start, code.slice(start, end)), ...constants.map((match) => within(match.index, match[0]))].flat()
  })
}

function shellCalls(code: string): number[] {
  // A bare exec( is the shell's only where child_process is imported; .exec( is mostly a RegExp's.
  const calls = /child_process|shelljs/.test(code)
    ? at(
        /(?<![\w$.])exec(Sync)?\s*\(|\.execSync\s*\(|\b(cp|child_?[pP]rocess|shell)\.exec\s*\(|promisify\(\s*exec\b|\bexec(Sync)? as\b/g,
      )(code)
    : []
  const alias = /(\w+)\s*(?:from\s*|=\s*require\()["'](?:node:)?child_process/.exec(code)?.[1]
  if (alias) calls.push(...at(new RegExp(`\\b${alias}\\.exec\\s*\\(`, 'g'))(code))
  return [...calls, ...at(/\bshell\s*:\s*(true|["'])|["'](\/bin\/)?(ba|z)?sh["']\s*,\s*\[\s*["']-c/g)(code)]
}

const RAW_HTML = {
  rule: 'raw-html',
  problem: 'Text goes into a page without escaping.',
  remedy: 'Let the template escape it, or build it with html`…`.',
}

const CODE_RULES: readonly Rule[] = [
  {
    rule: 'eval',
    problem: 'Text is run as code.',
    remedy: 'Parse data with JSON.parse, and choose code from a fixed table.',
    find: at(
      /(?<![\w$.])(eval|Function)\s*\(|\b(globalThis|global)\.eval\b|\b(runIn(New|This)?Context|compileFunction)\s*\(|\bnew (vm\.)?Script\b|\bset(Timeout|Interval)\s*\(\s*["'`]/g,
    ),
  },
  {
    rule: 'shell',
    problem: 'A shell is run, in which an argument can become a command.',
    remedy: 'Use run(program, args) from kilonova/harden.',
    find: shellCalls,
  },
  {
    rule: 'deserialisation',
    problem: 'Data is turned into objects by a format that can carry more than data.',
    remedy: 'Use JSON, and validate the result.',
    find: at(
      /\bunserialize\s*\(|\bv8\.deserialize\s*\(|\{[^{}]*\bdeserialize\b[^{}]*\}\s*from\s*["'](node:)?v8|["'](node-serialize|serialize-to-js|funcster|cryo)["']|\bDEFAULT_FULL_SCHEMA\b/g,
    ),
  },
  // A lone quoted string is the programmer's own text.
  {
    rule: 'unsafe-sql',
    problem: 'Text is placed in SQL as it is.',
    remedy: 'Pass values through sql`…`, and names through sql.identifier().',
    find: at(/(\bsql\.unsafe\b|\.unsafe(?=\())(?!\(\s*('[^']*'|"[^"]*")\s*\))/g),
  },
  {
    ...RAW_HTML,
    find: at(
      /\bunsafeHtml\s*\((?!\s*('[^']*'|"[^"]*")\s*\))|\bunsafeHtml as\b|\.(inner|outer)HTML\s*\+?=(?!=|\s*(''|""))|\binsertAdjacentHTML\b/g,
    ),
  },
  {
    rule: 'privileged-cast',
    problem: 'A client can set a field that grants rights or ownership.',
    remedy: "Take it off cast's list, and pass it in the data or with putChange.",
    find: privilegedCasts,
  },
  {
    rule: 'inspector',
    problem: "Whoever reaches the inspector's port can run any code.",
    remedy: 'Remove inspector.open().',
    find: at(/\binspector\.open\s*\(/g),
  },
]

const TEMPLATE_RULES: readonly Rule[] = [{ ...RAW_HTML, find: at(/\|\s*raw\b/g) }]

/** Strings, patterns and comments, in one pass, so that the quotes and slashes in one are not taken to start another. */
const TOKENS =
  /"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|[`{}]|\\.|(?<=(?:[(,=:[!&|?]|=>|\breturn)\s*)\/(?![/*])(?:\\.|\[(?:\\.|[^\]\\\n])*\]|[^/\\[\n])+\/|\/\/.*|\/\*[\s\S]*?\*\//g

/** A template literal's text, up to its end or its next piece of code. */
const TEMPLATE_TEXT = /(?:\\.|\$(?!\{)|[^`\\$])*(?:`|(\$\{))?/sy

/** Passes over the text of template literals, however they nest: its quotes and slashes start nothing. */
function* tokensIn(code: string): Generator<RegExpExecArray> {
  const [tokens, text] = [new RegExp(TOKENS), new RegExp(TEMPLATE_TEXT)]
  const open: ('block' | 'template')[] = []
  for (let match = tokens.exec(code); match; match = tokens.exec(code)) {
    const [token] = match
    if (token === '{') open.push('block')
    else if (token === '`' || (token === '}' && open.pop() === 'template')) {
      text.lastIndex = tokens.lastIndex
      if (text.exec(code)?.[1]) open.push('template')
      tokens.lastIndex = text.lastIndex
    } else yield match
  }
}

/** Blanks comments, keeping every offset. */
function withoutComments(code: string): string {
  let blanked = ''
  for (const { 0: token, index } of tokensIn(code))
    if (/^\/[/*]/.test(token)) blanked += code.slice(blanked.length, index) + token.replace(/[^\n]/g, ' ')
  return blanked + code.slice(blanked.length)
}

/** Tells whether an offset is past the opening quote of a string. A template literal does not count: it can hold code. */
function quotedIn(code: string): (offset: number) => boolean {
  const strings = [...tokensIn(code)].filter(([token]) => /^["']/.test(token))
  return (offset) => strings.some(({ 0: token, index }) => offset > index && offset < index + token.length)
}

/** The app's own code and templates under some folders, without its tests. */
export function sourceFiles(folders: readonly string[]): SourceFile[] {
  const paths = new Set<string>()
  function walk(folder: string): void {
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      if (folders.includes(folder) && /^(dist|tests?|vendor)$/.test(entry.name)) continue
      if (/^(\..*|node_modules)$|\.(test|spec|d|min)\.\w+$/.test(entry.name)) continue
      if (entry.isDirectory()) walk(join(folder, entry.name))
      else if (/\.([cm]?[jt]sx?|liquid)$/.test(entry.name)) paths.add(relative('', join(folder, entry.name)))
    }
  }
  for (const folder of folders) if (existsSync(folder)) walk(folder)
  return [...paths].sort().map((path) => ({ path: path.replaceAll('\\', '/'), text: readFileSync(path, 'utf8') }))
}

export function auditSource({ path, text }: SourceFile): Finding[] {
  const isTemplate = path.endsWith('.liquid')
  const code = isTemplate ? text : withoutComments(text)
  // In markup, two apostrophes are no string.
  const isQuoted = isTemplate || /\.[jt]sx$/.test(path) ? () => false : quotedIn(code)
  const linesAt = (offsets: number[]) =>
    new Set(offsets.filter((offset) => !isQuoted(offset)).map((offset) => code.slice(0, offset).split('\n').length))
  const lines = text.split('\n')
  return (isTemplate ? TEMPLATE_RULES : CODE_RULES).flatMap(({ find, ...finding }) =>
    [...linesAt(find(code))].map((line) => {
      // A comment that follows code speaks for that code alone.
      const above = /^\s*(\/[/*]|\*|\{%).*/.exec(lines[line - 2] ?? '')?.[0]
      const nearby = `${above}\n${lines[line - 1]}`
      const accepted = new RegExp(`kilonova-accept ${finding.rule}: *(\\w.*?)\\s*(?:%\\}|\\*/|$)`, 'm').exec(
        nearby,
      )?.[1]
      return { ...finding, place: `${path}:${line}`, accepted }
    }),
  )
}
