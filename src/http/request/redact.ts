import { REDACTED } from '../../base/secrets/secret.ts'
import type { Req } from './req.ts'

const SENSITIVE =
  /pass|pwd|secret|token|key|auth(?!or(?!iz))|credential|session|cookie|signature|csrf|jwt|otp|^(code|sig|sid|state)$/i

/** Whether a header, query key or path parameter is named like something secret. */
export const soundsSecret = (name: string): boolean => SENSITIVE.test(name)

/** The path, without the values of parameters such as `:token`. */
export function redactedPath({ path, route }: Req, isSecret = soundsSecret): string {
  if (!route?.path.includes(':')) return path
  const pattern = route.path.split('/')
  return path
    .split('/')
    .map((segment, index) =>
      pattern[index]?.startsWith(':') && isSecret(pattern[index].slice(1)) ? REDACTED : segment,
    )
    .join('/')
}
