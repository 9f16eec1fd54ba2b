import { extname } from 'node:path'
import other from 'mime/types/other.js'
import standard from 'mime/types/standard.js'

/** Where the name that browsers know best is not the one in the package's table, or that has none. */
const PREFERRED = {
  'audio/flac': ['flac'],
  'image/hsj2': ['hsj2'],
  'image/x-icon': ['ico'],
  'application/jsonl': ['jsonl'],
  'application/x-ndjson': ['ndjson'],
  'application/xml': ['xslt'],
  'text/rtf': ['rtf'],
  'text/vcard': ['vcf'],
  'text/xml': ['xml'],
}

let index: Map<string, string> | undefined

/** Made on first use: the package's own index would add to the start of every app. A starred extension is another type's. */
function byExtension(): Map<string, string> {
  index ??= new Map(
    [standard, other, PREFERRED]
      .flatMap((table) => Object.entries(table))
      .flatMap(([type, extensions]) =>
        extensions.filter((name) => name[0] !== '*').map((name) => [`.${name}`, type] as const),
      ),
  )
  return index
}

/** The media type that a file's extension stands for. */
export function mediaTypeFor(path: string): string | undefined {
  return byExtension().get(extname(path).toLowerCase())
}

/** Whether some extension stands for this type. */
export function isNamedByExtension(type: string): boolean {
  return [...byExtension().values()].includes(type)
}
