export type Environment = 'development' | 'test' | 'production'

/** The name given, else `NODE_ENV`. Anything unknown is production, the safest of the three. */
export function resolveEnvironment(name: string | undefined = process.env.NODE_ENV): Environment {
  return name === 'development' || name === 'test' ? name : 'production'
}
