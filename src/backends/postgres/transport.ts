import { hash } from 'node:crypto'
import type postgres from 'postgres'
import { factsOf, findHost } from '../../data/driver/host.ts'
import { readUrl } from '../../data/driver/url.ts'
import { sql } from '../../data/index.ts'
import type { PubSubTransport } from '../../pubsub/types.ts'
import type { Dialer, Link } from '../link.ts'
import type { BackendSettings } from '../options.ts'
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

interface Listening {
  connection: postgres.Sql
  /** Whether another host may be the writable one by now, which is where events are sent. */
  mustBeWritable: boolean
  receivers: Map<string, (piece: string) => void>
}

/** Not the driver's own listen(), whose connection cannot be pinged, so that a silent one would never be noticed. */
export function listeningDialer({ url, timeoutMs }: Pick<BackendSettings, 'url' | 'timeoutMs'>): Dialer<Listening> {
  return {
    async open(onBroken, onClose) {
      const receivers: Listening['receivers'] = new Map()
      const onnotify = (name: string, piece: string) => receivers.get(name)?.(piece)
      const options = { max: 1, max_lifetime: null, prepare: false, onnotify }
      const { pool, watch, end, writable, hasOthers } = await findHost({
        url: readUrl(url),
        options,
        waitMs: timeoutMs,
      })
      watch(onBroken)
      onClose(() => end(0))
      return { connection: pool, mustBeWritable: writable || hasOthers, receivers }
    },
    async ping({ connection, mustBeWritable }) {
      if (!(await factsOf(connection)).writable && mustBeWritable) throw new Error('The host is read-only.')
    },
  }
}

export function notifyTransport(tables: Tables, listener: Link<Listening>, settings: BackendSettings): PubSubTransport {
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
      // The empty delete makes a host that has turned read-only refuse, so that we move on as the listeners do.
      await tables.query(
        sql`with writing as (delete from kilonova_sessions where false)
          select count(pg_notify(name, piece)) from unnest(${names}::text[], ${pieces}::text[]) as sent (name, piece)`,
      )
    },

    subscribe: (channel, onMessage, onLost) =>
      listener.use(async ({ connection, receivers }, watchers) => {
        const name = nameOf(channel)
        let partial = ''
        const receive = (piece: string) => {
          const text = partial + piece.slice(piece.indexOf(' ') + 1)
          partial = piece.startsWith('+') ? text : ''
          if (!partial) onMessage(text)
        }
        receivers.set(name, receive)
        await connection`listen ${connection.identifier(name)}`
        watchers.add(onLost)
        return () => {
          // Another subscription to this channel may already have taken this one's place.
          if (!watchers.delete(onLost) || receivers.get(name) !== receive) return
          receivers.delete(name)
          connection`unlisten ${connection.identifier(name)}`.catch(() => {})
        }
      }),
  }
}
