/** The parts between slashes, undecoded. One final slash is ignored: `/posts/` is `/posts`. */
export function splitPath(path: string): string[] {
  const segments: string[] = []
  for (let start = 1, end = 0; start < path.length; start = end + 1) {
    end = path.indexOf('/', start)
    if (end === -1) end = path.length
    segments.push(path.slice(start, end))
  }
  return segments
}

/** Splits first and then decodes once, so `%2F` is never a separator. `undefined` if the path is malformed. */
export function decodePath(path: string): string[] | undefined {
  if (path.charCodeAt(0) !== 0x2f) return undefined
  const segments = splitPath(path)
  if (!/[%\x80-\xff]/.test(path)) return segments
  try {
    // Node.js hands over unescaped bytes one per character; escaping them lets one strict decoder read both forms.
    return segments.map((segment) =>
      decodeURIComponent(segment.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`)),
    )
  } catch {
    return undefined
  }
}
