import childProcess, { type ChildProcess } from 'node:child_process'
import { type TimeLimits, withLimits } from '../base/async/limits.ts'
import { KilonovaError, messageOf } from '../base/error.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'

export interface RunOptions extends TimeLimits {
  cwd?: string | URL | undefined
  /** Added to the few variables that programs need, such as PATH. The rest of this process's are not passed on. */
  env?: Readonly<Record<string, string | undefined>>
  input?: string | Uint8Array
  /** Of both outputs together. Default 1 MiB. */
  maxBytes?: number
}

export interface RunResult {
  /** The exit code was 0. */
  readonly ok: boolean
  /** `null` if a signal ended it. */
  readonly code: number | null
  readonly stdout: string
  readonly stderr: string
  /** Standard output as it came. */
  readonly bytes: Buffer
}

const BASIC_ENV = ['PATH', 'HOME', 'LANG', 'TZ', 'TMPDIR', 'SystemRoot']

const hasGroups = process.platform !== 'win32'

function kill({ pid }: ChildProcess): void {
  try {
    if (pid) process.kill(hasGroups ? -pid : pid, 'SIGKILL')
  } catch {
    // It has already gone.
  }
}

const running = new Set<ChildProcess>()
const killAll = () => running.forEach(kill)

/** A program in a group of its own would outlive this process, and its time limit with it. */
function killAtExit(child: ChildProcess): void {
  if (running.size === 0) process.on('exit', killAll)
  running.add(child)
  child.once('close', () => {
    running.delete(child)
    if (running.size === 0) process.off('exit', killAll)
  })
}

/** Runs a program with no shell, so no argument can become a command. After 30 s, unless told, it is killed with its children. */
export async function run(command: string, args: readonly string[] = [], options: RunOptions = {}): Promise<RunResult> {
  checkOptions('run()', options, ['cwd', 'env', 'input', 'maxBytes', 'timeoutMs', 'signal'])
  const { cwd, input, timeoutMs = 30_000, signal } = options
  const maxBytes = wholeNumber('maxBytes', options.maxBytes ?? 1024 ** 2)
  if (!Array.isArray(args) || !args.every((arg) => typeof arg === 'string' && !arg.includes('\0'))) {
    throw new KilonovaError('KN_BAD_VALUE', 'The arguments of run() must be a list of strings without NUL.')
  }
  const env = { ...Object.fromEntries(BASIC_ENV.map((name) => [name, process.env[name]])), ...options.env }

  return withLimits(
    command,
    { signal, timeoutMs },
    (limit) =>
      new Promise((resolve, reject) => {
        const child = childProcess.spawn(command, args, {
          cwd,
          env,
          shell: false,
          detached: hasGroups,
          windowsHide: true,
        })
        const output = { stdout: [] as Buffer[], stderr: [] as Buffer[] }
        let size = 0
        function fail(error: unknown): void {
          reject(error)
          child.stdout.destroy()
          child.stderr.destroy()
          kill(child)
        }
        killAtExit(child)
        for (const name of ['stdout', 'stderr'] as const) {
          child[name].on('data', (chunk: Buffer) => {
            size += chunk.length
            if (size <= maxBytes) output[name].push(chunk)
            else fail(new KilonovaError('KN_TOO_LARGE', `${command} wrote more than ${maxBytes} bytes (maxBytes).`))
          })
        }
        limit.addEventListener('abort', () => fail(limit.reason))
        child.on('error', (cause) =>
          reject(
            new KilonovaError(
              'KN_RUN',
              `${command} could not be started: ${messageOf(cause)}. Give the program alone, and its arguments as a list.`,
              { cause },
            ),
          ),
        )
        child.once('close', (code) => {
          const bytes = Buffer.concat(output.stdout)
          resolve({
            ok: code === 0,
            code,
            stdout: bytes.toString(),
            stderr: Buffer.concat(output.stderr).toString(),
            bytes,
          })
        })
        child.stdin.on('error', () => {}).end(input) // A program need not read its input.
      }),
  )
}
