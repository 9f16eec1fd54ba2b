import { type ChildProcess, fork } from 'node:child_process'
import { relative, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { stripVTControlCharacters } from 'node:util'

/** The app's port, or what it printed before it died. */
export type Status = { port: number } | { failure: string }

const KILL_AFTER_MS = 5000

/** Keeps one process of the app, and replaces it on request. */
export class Runner {
  /** The files that the app has imported, which may lie outside its folder. */
  readonly imported = new Set<string>()
  readonly #file: string
  readonly #onSettled: (status: Status) => void
  #child: { process: ChildProcess; exited: Promise<unknown> } | undefined
  #status!: Promise<Status>
  #settle: ((status: Status) => void) | undefined
  /** Stops and starts take turns, so that two processes never want the database at once. */
  #turn: Promise<void> = Promise.resolve()
  #pauses = 0
  readonly #written = new Set<string>()

  constructor(file: string, onSettled: (status: Status) => void) {
    this.#file = file
    this.#onSettled = onSettled
    this.restart()
  }

  /** While the app is restarting or paused, this waits. */
  get status(): Promise<Status> {
    return this.#status
  }

  /** Whether the app itself has written to this path. */
  hasWritten(path: string): boolean {
    return this.#written.has(resolve(path))
  }

  restart(): Promise<void> {
    if (!this.#settle) {
      this.#status = new Promise((resolve) => {
        this.#settle = resolve
      })
    }
    const child = this.#child
    this.#child = undefined
    this.#turn = this.#turn.then(async () => {
      if (child) await end(child)
      if (this.#pauses === 0 && !this.#child) this.#spawn()
    })
    return this.#turn
  }

  /** Stops the app until the function that this gives is called. */
  async pause(): Promise<() => void> {
    this.#pauses++
    await this.restart()
    return () => {
      this.#pauses--
      void this.restart()
    }
  }

  #spawn(): void {
    const child = fork(fileURLToPath(new URL('app-process.js', import.meta.url)), [this.#file], {
      stdio: ['ignore', 'inherit', 'pipe', 'ipc'],
    })
    let errors = ''
    const report = (status: Status) => {
      if (this.#child?.process !== child) return
      this.#settle?.(status)
      this.#settle = undefined
      this.#status = Promise.resolve(status)
      this.#onSettled(status)
    }
    child.stderr?.on('data', (chunk) => {
      process.stderr.write(chunk)
      errors = (errors + chunk).slice(-20_000)
    })
    child.on('message', (message: { port?: number; wrote?: string; imported?: string }) => {
      if (typeof message?.port === 'number') report({ port: message.port })
      else if (typeof message?.wrote === 'string') this.#written.add(message.wrote)
      else if (typeof message?.imported === 'string') this.imported.add(relative('', message.imported))
    })
    child.once('close', (code, signal) =>
      report({ failure: stripVTControlCharacters(errors) || `The app ended with ${code ?? signal}.` }),
    )
    this.#child = { process: child, exited: new Promise((resolve) => child.once('exit', resolve)) }
  }
}

async function end({ process: child, exited }: { process: ChildProcess; exited: Promise<unknown> }): Promise<void> {
  const timer = setTimeout(() => child.kill('SIGKILL'), KILL_AFTER_MS)
  child.kill('SIGTERM')
  await exited
  clearTimeout(timer)
}
