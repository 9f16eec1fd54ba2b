import { KilonovaError } from './error.ts'

/** A request that cannot be understood. It is answered with `status`, and `reason` is written for the client. */
export class Refusal extends KilonovaError {
  readonly status: number
  readonly reason: string

  constructor(status: number, reason: string) {
    super('KN_BAD_REQUEST', reason)
    this.status = status
    this.reason = reason
  }
}
