/** The columns of the new row that a trigger's function assigns to, as far as its text tells. */
export function assignedIn(source: string): string[] {
  const assignments = source
    .replace(/--.*/g, '')
    .matchAll(
      /(?:(?:;|\b(?:begin|then|else|loop))\s*new\.("[^"]+"|\w+)\s*:?=|\binto\s+(?:strict\s+)?new\.("[^"]+"|\w+))/gi,
    )
  return [...assignments].map(([, set, into = '']) =>
    (set ?? into).replace(/^\w+$/, (name) => name.toLowerCase()).replaceAll('"', ''),
  )
}
