import { syncBuiltinESMExports } from 'node:module'
import { KilonovaError } from '../base/error.ts'
import { createLogger } from '../base/logger.ts'
import { checkOptions } from '../base/options.ts'
import { declaredDestinations, destinationsOf } from '../contracts/destinations.ts'
import { readEnv } from '../contracts/withheld.ts'
import { callingPackages } from './blame.ts'
import { guardNetwork } from './guard-network.ts'
import { guardProcesses } from './guard-processes.ts'
import { isAllowed, parseRule } from './host-rules.ts'

export interface OutboundAttempt {
  /** Such as `connection`, `DNS look-up` or `subprocess`. */
  readonly kind: string
  readonly destination: string
  /** The packages on the call stack, innermost first. */
  readonly packages: readonly string[]
  /** `false` in report mode. */
  readonly refused: boolean
}

export interface OutboundOptions {
  /** `api.example.com:443`, a host for all its ports, `*.example.com`, or a socket's path. */
  allow?: readonly string[] | undefined
  /** `report` only logs what `enforce`, the default, would refuse. */
  mode?: 'enforce' | 'report' | undefined
  /** Programs that may be started, as they are named to `spawn` or `run`. The list does not bind them. */
  programs?: readonly string[] | undefined
  /** Allows worker threads, which the list does not bind. */
  workers?: boolean | undefined
  /** Receives each distinct attempt, in place of the log on standard error. */
  onAttempt?: ((attempt: OutboundAttempt) => void) | undefined
}

const MAX_REMEMBERED = 1000
let installed = false

/**
 * From now on this process reaches only the listed destinations, and the app's own database, Redis and collector.
 * It is a tripwire inside the process, not a sandbox. It cannot be undone or changed.
 */
export function restrictOutbound(options: OutboundOptions = {}): void {
  checkOptions('restrictOutbound()', options, ['allow', 'mode', 'programs', 'workers', 'onAttempt'])
  const { allow = [], mode = 'enforce', programs = [], workers = false, onAttempt } = options
  if (installed)
    throw new KilonovaError('KN_BAD_OPTION', 'The outbound allowlist is already in force, and cannot be changed.')
  if ((mode !== 'enforce' && mode !== 'report') || !Array.isArray(allow) || !Array.isArray(programs)) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "restrictOutbound(): mode is 'enforce' or 'report', and allow and programs are lists.",
    )
  }
  const configured = ['DATABASE_URL', 'REDIS_URL', 'OTEL_EXPORTER_OTLP_ENDPOINT'].flatMap((name) =>
    destinationsOf(readEnv(name) ?? ''),
  )
  const rules = [...allow, ...configured].map(parseRule)
  const log = createLogger({ write: (line) => process.stderr.write(line) })
  const seen = new Set<string>()
  installed = true

  function refuse(kind: string, destination: string): Error | undefined {
    const attempt = { kind, destination, packages: callingPackages(), refused: mode === 'enforce' }
    const [who = 'Unknown code', ...callers] = attempt.packages
    const message = `${who}${callers.length > 0 ? ` (called from ${callers.join(', ')})` : ''} tried a ${kind} that the outbound allowlist lacks: ${destination}`
    // Always logged, since a hostile package would swallow the error.
    // Node.js carries on some attempts later, from a stack without their caller, and those are no news.
    if (!seen.has(attempt.packages.length > 0 ? message : destination)) {
      if (seen.add(message).add(destination).size > MAX_REMEMBERED) seen.clear()
      if (onAttempt) onAttempt(attempt)
      else log[attempt.refused ? 'error' : 'warn'](attempt, message)
    }
    return attempt.refused
      ? new KilonovaError('KN_OUTBOUND', `${message}. If it is wanted, add it to the list.`)
      : undefined
  }

  const allows = (host: string, port?: number) =>
    isAllowed(rules, host, port) || isAllowed([...declaredDestinations].map(parseRule), host, port)
  guardNetwork({ allows, refuse })
  guardProcesses({ programs: [...programs], workers: workers === true, refuse })
  syncBuiltinESMExports()
}
