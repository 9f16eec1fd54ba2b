// The environment belongs to the process, so what is taken out of it is kept for the process too.
const withheld = new Map<string, string>()

/** Takes variables out of `process.env`, where any library can list them and every subprocess inherits them. */
export function withhold(names: readonly string[]): void {
  for (const name of names) {
    const value = process.env[name]
    if (value !== undefined) withheld.set(name, value)
    delete process.env[name]
  }
}

export function readEnv(name: string): string | undefined {
  return process.env[name] ?? withheld.get(name)
}

/** For this program's own worker processes. */
export function withheldEnv(): Record<string, string> {
  return Object.fromEntries(withheld)
}
