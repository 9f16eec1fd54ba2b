import { readFileSync } from 'node:fs'
import { codeOf, KilonovaError } from '../base/error.ts'
import { Secret } from '../base/secrets/secret.ts'
import { readEnv, withhold } from '../contracts/withheld.ts'

interface Rule {
  /** Completes "must be …". */
  expected: string
  /** `undefined` refuses the text. */
  parse(text: string): unknown
  isSecret?: boolean
  fallback?: { value: unknown }
}

/** How to read one environment variable. It is required until `.default()` or `.optional()` is called. */
export class Setting<T> {
  declare readonly '~value': T
  /** @internal */
  readonly rule: Rule

  /** @internal */
  constructor(rule: Rule) {
    this.rule = rule
  }

  default(value: T): Setting<T> {
    return new Setting({ ...this.rule, fallback: { value } })
  }

  optional(): Setting<T | undefined> {
    return new Setting({ ...this.rule, fallback: { value: undefined } })
  }
}

const BOOLEANS = new Map(
  Object.entries({ true: true, 1: true, yes: true, on: true, false: false, 0: false, no: false, off: false }),
)

function integer({
  min = Number.MIN_SAFE_INTEGER,
  max = Number.MAX_SAFE_INTEGER,
}: {
  min?: number
  max?: number
} = {}): Setting<number> {
  const bounds = `${min > Number.MIN_SAFE_INTEGER ? ` from ${min}` : ''}${max < Number.MAX_SAFE_INTEGER ? ` up to ${max}` : ''}`
  return new Setting({
    expected: `a whole number${bounds}`,
    parse: (text) => (/^[+-]?\d+$/.test(text) && Number(text) >= min && Number(text) <= max ? Number(text) : undefined),
  })
}

/** The kinds of setting. */
export const setting = {
  string: (): Setting<string> => new Setting({ expected: 'text', parse: (text) => text }),
  integer,
  port: (): Setting<number> => integer({ min: 0, max: 65_535 }),
  boolean: (): Setting<boolean> =>
    new Setting({ expected: 'true or false', parse: (text) => BOOLEANS.get(text.toLowerCase()) }),
  url: (): Setting<string> =>
    new Setting({
      expected: 'a URL such as https://example.com',
      parse: (text) => (text.includes('://') && URL.canParse(text) ? text : undefined),
    }),
  /** Items with commas between. */
  list: (): Setting<string[]> =>
    new Setting({
      expected: 'a list',
      parse: (text) =>
        text
          .split(',')
          .map((item) => item.trim())
          .filter(Boolean),
    }),
  enum: <const T extends string>(values: readonly T[]): Setting<T> =>
    new Setting({ expected: `one of ${values.join(', ')}`, parse: (text) => values.find((value) => value === text) }),
  /** From `NAME`, or from the file that `NAME_FILE` names. Reading it takes it out of `process.env`. */
  secret: (): Setting<Secret> =>
    new Setting({
      expected: 'a secret, given directly or in the file that its _FILE variable names',
      parse: (text) => new Secret(text),
      isSecret: true,
    }),
}

/** The text of a secret, exactly as it is but for a file's final line break. */
function readSecret(name: string): string | undefined {
  const [direct, path] = [readEnv(name), readEnv(`${name}_FILE`)]
  withhold([name])
  if (!path) return direct
  if (direct) throw new KilonovaError('KN_CONFIG', `${name} and ${name}_FILE are both set; keep one`)
  try {
    return readFileSync(path, 'utf8').replace(/^\ufeff|\r?\n$/g, '')
  } catch (error) {
    throw new KilonovaError('KN_CONFIG', `${name}_FILE names ${path}, which cannot be read (${codeOf(error)})`)
  }
}

function read(name: string, { expected, parse, isSecret, fallback }: Rule): unknown {
  const text = isSecret ? readSecret(name) : readEnv(name)?.trim()
  const value = text ? parse(text) : fallback?.value
  if (value !== undefined || (!text && fallback))
    return isSecret && typeof value === 'string' ? new Secret(value) : value
  // The value is left out: it may be a secret that was put in the wrong variable.
  throw new KilonovaError(
    'KN_CONFIG',
    text ? `${name} must be ${expected}` : `${name} is not set, and must be ${expected}`,
  )
}

/** Reads typed settings from the environment variables of the same names. An empty one is unset. All problems are reported at once. */
export function readConfig<Settings extends Record<string, Setting<unknown>>>(
  settings: Settings,
): { readonly [K in keyof Settings]: Settings[K]['~value'] } {
  const problems: string[] = []
  const entries = Object.entries(settings).map(([name, { rule }]) => {
    try {
      return [name, read(name, rule)]
    } catch (error) {
      if (!(error instanceof KilonovaError)) throw error
      return [name, problems.push(error.message.replace('KN_CONFIG: ', '  '))]
    }
  })
  if (problems.length > 0)
    throw new KilonovaError('KN_CONFIG', `The environment needs mending:\n${problems.join('\n')}`)
  return Object.freeze(Object.fromEntries(entries))
}
