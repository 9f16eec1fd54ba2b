import { KilonovaError } from '../base/error.ts'

/** An origin from a setting, spelt as browsers send it. `null` is refused, since any site can present it. */
export function checkOrigin(owner: string, origin: string): string {
  if (/^[a-z][a-z0-9+.-]*:\/\/[^/?#*@\s]+\/?$/i.test(origin) && URL.canParse(origin)) {
    const { protocol, host } = new URL(origin)
    return `${protocol}//${host}`
  }
  throw new KilonovaError(
    'KN_BAD_OPTION',
    `${owner}: "${origin}" is not an origin. Write scheme and host only, such as https://app.example.com.`,
  )
}
