import { randomUUID } from 'node:crypto'
import {
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf, KilonovaError } from '../../base/error.ts'

/** Who holds a folder. */
interface Holder {
  pid: number
  host: string
  /** Processes can see each other by pid only within one of these: a boot of a machine, and a pid namespace. */
  space: string
  /** Tells this process from a later one that was given its pid. */
  started: string | undefined
}

const HEARTBEAT_MS = 2_000
/** A holder in another container or machine cannot be asked after, so it counts as alive until it is this silent. */
const LEASE_MS = 30_000

function attempt<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined // No /proc on this system, or the file went away.
  }
}

function processFacts(pid: number): { state: string | undefined; started: string | undefined } {
  const fields = attempt(() => readFileSync(`/proc/${pid}/stat`, 'utf8'))
    ?.replace(/^.*\) /s, '')
    .split(' ')
  return { state: fields?.[0], started: fields?.[19] }
}

function ownSpace(): string {
  return (
    attempt(() => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim() + readlinkSync('/proc/self/ns/pid')) ??
    hostname()
  )
}

function isAlive(holder: Holder, file: string): boolean {
  if (holder.space !== ownSpace()) return Date.now() - (attempt(() => statSync(file).mtimeMs) ?? 0) < LEASE_MS
  try {
    process.kill(holder.pid, 0)
  } catch (error) {
    if (codeOf(error) === 'ESRCH') return false
  }
  const { state, started } = processFacts(holder.pid)
  return state !== 'Z' && (started === undefined || holder.started === undefined || started === holder.started)
}

/** The first other living holder. Claims of dead ones are cleared away. */
function findRival(claims: string, own: string): Holder | undefined {
  for (const name of readdirSync(claims)) {
    const file = join(claims, name)
    if (file === own || !name.endsWith('.json')) continue
    const holder = attempt((): Holder => JSON.parse(readFileSync(file, 'utf8')))
    if (holder && isAlive(holder, file)) return holder
    rmSync(file, { force: true })
  }
  return undefined
}

/**
 * Claims a folder, and returns the function that lets it go. Each contender writes its claim and only then looks
 * for others, so of two that start together at least one sees the other. If both do, they step back and try again.
 */
export async function lockFolder(folder: string): Promise<() => void> {
  const claims = join(folder, 'lock')
  const own = join(claims, `${randomUUID()}.json`)
  const self: Holder = {
    pid: process.pid,
    host: hostname(),
    space: ownSpace(),
    started: processFacts(process.pid).started,
  }
  mkdirSync(claims, { recursive: true })
  for (let tries = 1; ; tries++) {
    writeFileSync(`${own}.tmp`, JSON.stringify(self))
    renameSync(`${own}.tmp`, own)
    const rival = findRival(claims, own)
    if (!rival) break
    rmSync(own)
    if (tries === 4) {
      throw new KilonovaError(
        'KN_DATA_DIR',
        `The embedded database in ${folder} is in use by process ${rival.pid} on ${rival.host}. Stop that process, or use a PostgreSQL server.`,
      )
    }
    await sleep(Math.random() * 100)
  }
  const heartbeat = setInterval(() => attempt(() => utimesSync(own, new Date(), new Date())), HEARTBEAT_MS).unref()
  return () => {
    clearInterval(heartbeat)
    rmSync(own, { force: true })
  }
}
