import { KilonovaError } from '../base/error.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { randomBytes } from '../base/secrets/random.ts'
import { cleanHeaders } from '../http/headers/headers.ts'
import type { Plugin, Req } from '../index.ts'
import { watchFormRedirects, withFormActions } from './form-action.ts'

type Setting = string | false

/** Each header can be changed, or dropped with `false`. A header that a reply sets itself is left as it is. */
export interface SecureHeadersOptions {
  /** A policy, or its directives. `{nonce}` stands for a source such as `'nonce-abc'`, new for each request. */
  csp?: Setting | Readonly<Record<string, string | readonly string[]>>
  /** Other sites that a form may post or be redirected to, such as a checkout. They join the policy's `form-action`. */
  formAction?: readonly string[]
  /** `true` is a year, without subdomains. */
  hsts?: boolean | { maxAgeSeconds?: number; includeSubDomains?: boolean; preload?: boolean }
  /** Default `DENY`. */
  frameOptions?: Setting
  /** Default `nosniff`. */
  contentTypeOptions?: Setting
  /** Default `strict-origin-when-cross-origin`. */
  referrerPolicy?: Setting
  /** Default `geolocation=(), camera=(), microphone=()`. */
  permissionsPolicy?: Setting
  /** Default `0`, since the filter that `1; mode=block` turns on can itself leak a page's content. */
  xssProtection?: Setting
}

function policyText(csp: SecureHeadersOptions['csp']): Setting | undefined {
  if (typeof csp !== 'object') return csp
  const directives = Object.entries(csp).map(([name, sources]) =>
    [name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`), sources].flat(),
  )
  const bare = directives.flat().find((source) => /^(self|none|unsafe-inline|unsafe-eval|strict-dynamic)$/.test(source))
  if (bare)
    throw new KilonovaError('KN_BAD_OPTION', `secureHeaders(): in a policy, ${bare} needs its own quotes: "'${bare}'".`)
  return directives.map((words) => words.join(' ')).join('; ')
}

function wholePolicy({ csp, formAction }: SecureHeadersOptions): Setting | undefined {
  const policy = policyText(csp)
  if (formAction === undefined) return policy
  if (!Array.isArray(formAction) || !formAction.every((source) => /^[^\s;,]+$/.test(source)))
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "secureHeaders(): formAction is a list such as ['https://checkout.example.com'].",
    )
  return policy && withFormActions(policy, formAction)
}

function hstsText(hsts: SecureHeadersOptions['hsts']): Setting {
  if (!hsts) return false
  const given = hsts === true ? {} : hsts
  checkOptions('secureHeaders.hsts', given, ['maxAgeSeconds', 'includeSubDomains', 'preload'])
  const { maxAgeSeconds = 31_536_000, includeSubDomains, preload } = given
  return `max-age=${wholeNumber('hsts.maxAgeSeconds', maxAgeSeconds, 0)}${includeSubDomains ? '; includeSubDomains' : ''}${preload ? '; preload' : ''}`
}

function nonceOf(req: Req): string {
  req.state.cspNonce ??= randomBytes(16).toString('base64')
  req.locals.csp_nonce = req.state.cspNonce
  return req.state.cspNonce
}

/** Sets the headers that turn browsers' defences on, for every response. */
export function secureHeaders(options: SecureHeadersOptions = {}): Plugin {
  checkOptions('secureHeaders()', options, [
    'csp',
    'formAction',
    'hsts',
    'frameOptions',
    'contentTypeOptions',
    'referrerPolicy',
    'permissionsPolicy',
    'xssProtection',
  ])
  const chosen = {
    'x-frame-options': options.frameOptions ?? 'DENY',
    'x-content-type-options': options.contentTypeOptions ?? 'nosniff',
    'referrer-policy': options.referrerPolicy ?? 'strict-origin-when-cross-origin',
    'permissions-policy': options.permissionsPolicy ?? 'geolocation=(), camera=(), microphone=()',
    'x-xss-protection': options.xssProtection ?? '0',
    'strict-transport-security': hstsText(options.hsts),
    'content-security-policy': wholePolicy(options),
  }
  const info = cleanHeaders(
    Object.fromEntries(Object.entries(chosen).map(([name, value]) => [name, value || undefined])),
  )
  const policy = String(info['content-security-policy'])
  const usesNonce = policy.includes('{nonce}')
  const fixed = Object.entries(info).filter(([name]) => !usesNonce || name !== 'content-security-policy')
  const watchRedirect = watchFormRedirects(policy)

  return {
    name: 'secureHeaders',
    single: true,
    info,
    preRequest: usesNonce ? (req) => void nonceOf(req) : undefined,
    postRequest(req, res) {
      const { headers } = res
      if (res.status < 400 && res.status > 300 && headers.location) watchRedirect?.(req, res)
      for (const [name, value] of fixed) headers[name] ??= value
      if (usesNonce) headers['content-security-policy'] ??= policy.replaceAll('{nonce}', `'nonce-${nonceOf(req)}'`)
    },
  }
}
