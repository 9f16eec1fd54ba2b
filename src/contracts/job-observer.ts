// How telemetry sees jobs, without either importing the other.

export interface ObservedRun {
  readonly id: number
  readonly name: string
  readonly queue: string
  readonly attempt: number
  /** What `origin()` gave when the job was enqueued. */
  readonly origin: string | null
  /** From when it was due until it was claimed. */
  readonly waitedMs: number
}

export interface Depth {
  readonly queue: string
  readonly state: string
  readonly count: number
}

export interface JobObserver {
  /** Names the running trace, to be stored with a job. */
  origin(): string | undefined
  /** Calls `work` at once, with fields for its log. The function that this gives ends the attempt. */
  observe(run: ObservedRun, work: (logFields: Record<string, unknown>) => void): (failure?: { error: unknown }) => void
  /** Reports depths, until the function that this gives is called. */
  watch(depths: () => Promise<readonly Depth[]>): () => void
}
