import { hash } from 'node:crypto'
import type postgres from 'postgres'
import { sql } from '../../data/index.ts'
import type { PubSubTransport } from '../../pubsub/types.ts'
import { type BackendSettings, failFast } from '../options.ts'
import type { Tables } from './tables.ts'

/** A UTF-16 unit takes at most three bytes, so this many and a header fit NOTIFY's 8,000. */
const PIECE_UNITS = 2600

/**
 * Cuts a message into pieces that start with "+" while more follow and "." for the last. PostgreSQL delivers one
 * transaction's notifications together and in order, but drops repeats, so each piece also carries its number.
 */
export function toPieces(text: string, firstNumber: number): string[] {
  const pieces: string[] = []
  for (let start = 0, end = 0; start < text.length; start = end) {
    end = start + PIECE_UNITS - (/[\ud800-\udbff]/.test(text.charAt(start + PIECE_UNITS - 1)) ? 1 : 0)
    pieces.push(`${end < text.length ? '+' : '.'}${firstNumber + pieces.length} ${text.slice(start, end)}`)
  }
  return pieces
}

export function notifyTransport(tables: Tables, listener: postgres.Sql, settings: BackendSettings): PubSubTransport {
  // PostgreSQL cuts a name at 63 bytes, which would merge two long channels.
  const nameOf = (channel: string) => `kn1_${hash('sha256', `${settings.namespace}:${channel}`, 'base64url')}`
  return {
    async publish(messages) {
      const names: string[] = []
      const pieces: string[] = []
      for (const { channel, text } of messages) {
        const name = nameOf(channel)
        for (const piece of toPieces(text, pieces.length)) {
          names.push(name)
          pieces.push(piece)
        }
      }
      await tables.query(
        sql`select count(pg_notify(name, piece)) from unnest(${names}::text[], ${pieces}::text[]) as sent (name, piece)`,
      )
    },

    async subscribe(channel, onMessage, onGap) {
      let partial = ''
      let listens = 0
      const onPiece = (piece: string) => {
        const text = partial + piece.slice(piece.indexOf(' ') + 1)
        partial = piece.startsWith('+') ? text : ''
        if (!partial) onMessage(text)
      }
      const onListen = () => {
        partial = ''
        if (listens++ > 0) onGap()
      }
      const listening = listener.listen(nameOf(channel), onPiece, onListen)
      const stop = () => void listening.then(({ unlisten }) => unlisten()).catch(() => {})
      await failFast(settings, () => listening).catch((error) => {
        stop() // It may yet succeed, after we have given up on it.
        throw error
      })
      return stop
    },
  }
}
