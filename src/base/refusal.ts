import { KilonovaError } from './error.ts'

/** A request that cannot be understood. It is answered with `status`, and `reason` is written for the client. */
export class Refusal extends KilonovaError {
  readonly status: number
  readonly reason: string
  readonly headers: Readonly<Record<string, string>> | undefined

  constructor(status: number, reason: string, headers?: Readonly<Record<string, string>>) {
    super('KN_BAD_REQUEST', reason)
    this.status = status
    this.reason = reason
    this.headers = headers
  }
}
