// The rules in `uploads.types`: checked at boot, and matched against what a file could be.
import { KilonovaError } from '../../../base/error.ts'
import { isNamedByExtension, mediaTypeFor } from '../../headers/media-types.ts'
import { CONTAINED, isTextual, PDF, PLAIN_TEXTS, SELF_NAMED, SIGNATURES, TEXT_SIGNATURES } from './formats.ts'

const ANY_BYTES = 'application/octet-stream'

/** A wildcard leaves out SVG, HTML and XML, which can hold script. */
function admits(rule: string, type: string): boolean {
  if (!rule.endsWith('/*')) return rule === type
  return rule === '*/*' || (type.startsWith(rule.slice(0, -1)) && !/[/+](x?html|xml)$/.test(type))
}

/** The same for `text/xml` and `application/xml`, or `text/yaml` and `application/x-yaml`. */
const kindIn = (type: string) => type.replace(/^.*\/(x-)?/, '')

/** The type to report for a file that could be any of `candidates`, or `undefined` if the rules refuse it. */
export function chooseType(
  candidates: readonly string[],
  rules: readonly string[] | undefined,
  name: string,
): string | undefined {
  if (!rules) return candidates[0]
  const isText = candidates[0] === 'text/plain'
  // Plain text fits every text file, so it gives way to the kind that the file's name and a rule agree on.
  const kind = kindIn(mediaTypeFor(name) ?? '')
  const named = isText && candidates.find((type) => kindIn(type) === kind && rules.includes(type))
  if (named) return named
  // Any text could be YAML, which is no reason for application/* to take it.
  const allows = (type: string) =>
    rules.some((rule) => (isText && PLAIN_TEXTS.includes(type) ? rule === type : admits(rule, type)))
  return candidates.find(allows) ?? (!isText && rules.includes(ANY_BYTES) ? ANY_BYTES : undefined)
}

/** In lower case. A rule that no file could pass would refuse every user's upload, so it fails here instead. */
export function checkTypeRules(given: readonly string[]): string[] {
  if (!Array.isArray(given))
    throw new KilonovaError('KN_BAD_OPTION', "uploads.types is a list, such as ['image/*', 'application/pdf'].")
  const known = [
    ['text/plain', ANY_BYTES],
    PDF,
    PLAIN_TEXTS,
    ...SELF_NAMED,
    ...Object.values(CONTAINED),
    ...[...SIGNATURES, ...TEXT_SIGNATURES].map(([, format]) => format),
  ].flat()
  return given.map((spelt) => {
    const rule = String(spelt).toLowerCase()
    if (known.some((type) => admits(rule, type)) || (isTextual(rule) && isNamedByExtension(rule))) return rule
    const meant = mediaTypeFor(`file.${rule.replace(/^.*[./]/, '')}`)
    const remedy =
      meant && known.includes(meant)
        ? `Write '${meant}'.`
        : `Give a media type such as 'image/png' or 'image/*', or '${ANY_BYTES}' for any file that is not text.`
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `uploads.types: no file's content can be recognised as "${spelt}". ${remedy}`,
    )
  })
}
