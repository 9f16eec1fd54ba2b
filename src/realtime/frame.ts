import * as ws from 'ws'
import { toJson } from '../base/json.ts'

// ws exports its frame encoder for this very use, but @types/ws leaves it out.
const { Sender } = ws as unknown as {
  Sender: { frame(data: Buffer, options: { fin: boolean; opcode: number }): Buffer[] }
}

const TEXT = 1
const BINARY = 2

function encode(payload: Buffer, opcode: number): Buffer {
  return Buffer.concat(Sender.frame(payload, { fin: true, opcode }))
}

/** Makes whole frames, and remembers the last: a broadcast sends the same thing to many sockets in a row. */
export class Framer {
  #last: unknown
  #frame: Buffer | undefined

  /** `json` is the data's text, if that is already known. */
  frameOf(data: unknown, json?: string): Buffer {
    if (this.#frame && data === this.#last) return this.#frame
    if (ArrayBuffer.isView(data)) return encode(Buffer.from(data.buffer, data.byteOffset, data.byteLength), BINARY)
    if (data instanceof ArrayBuffer) return encode(Buffer.from(data), BINARY)
    const frame = encode(Buffer.from(typeof data === 'string' ? data : (json ?? toJson(data))), TEXT)
    // Only what cannot change may be remembered. Events and their payloads are frozen all the way down.
    if (typeof data === 'string' || json !== undefined || isDeeplyFrozen(data))
      [this.#last, this.#frame] = [data, frame]
    return frame
  }
}

function isDeeplyFrozen(value: unknown): boolean {
  return (
    typeof value !== 'object' ||
    value === null ||
    (Object.isFrozen(value) && !('toJSON' in value) && Object.values(value).every(isDeeplyFrozen))
  )
}
