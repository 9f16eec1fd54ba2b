import { stat } from 'node:fs/promises'
import { acceptedEncodings } from '../http/headers/headers.ts'
import type { Req } from '../http/request/req.ts'
import { absent } from './locate.ts'

const SUFFIXES = { br: '.br', gzip: '.gz' }
/** Tools that copy the original's time may round it, and a build may write the copy a moment sooner. */
const SLACK_MS = 2000

/**
 * The compressed copy of a file that suits this client best. One that is older than its original is left over from an
 * earlier build. `find` gives the path of the file with a suffix, if that may be served.
 */
export async function compressedCopy(
  req: Req,
  original: string,
  find: (suffix: string) => Promise<string | undefined>,
): Promise<{ path: string; encoding: string } | undefined> {
  // A download that began in the copy must not go on in the original. Whoever asks for any other part could not unpack it.
  const { range, 'if-range': version } = req.headers
  if (range !== undefined && version === undefined && !/^bytes=[1-9]\d*-$/i.test(range)) return undefined
  for (const encoding of acceptedEncodings(req.headers['accept-encoding']?.toString())) {
    const path = await find(SUFFIXES[encoding])
    if (path === undefined) continue
    const [copy, plain] = await Promise.all([path, original].map((one) => stat(one).catch(absent)))
    if (copy?.isFile() && plain && copy.mtimeMs + SLACK_MS >= plain.mtimeMs) return { path, encoding }
  }
  return undefined
}
