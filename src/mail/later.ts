// The job behind sendLater. It holds the finished message, so a deploy that changes a template cannot break it.
import type { Result } from '../base/result.ts'
import { Verdict } from '../jobs/attempt.ts'
import { type Job, job } from '../jobs/job.ts'
import type { Message } from './message.ts'
import { type MailFailure, type Rejection, summaryOf } from './transport.ts'

/** Stored format 1. */
export interface StoredMail {
  readonly format: number
  /** Attachments are in base64. */
  readonly message: Omit<Message, 'attachments' | 'date'> & {
    /** Set by the first attempt. */
    date: string | null
    attachments: readonly (Omit<Message['attachments'][number], 'content'> & { content: string })[]
  }
  /** Those whom earlier attempts have given up on. */
  readonly refused: readonly Rejection[]
}

export function toStored(message: Message): StoredMail {
  const attachments = message.attachments.map((each) => ({ ...each, content: each.content.toString('base64') }))
  return { format: 1, message: { ...message, date: null, attachments }, refused: [] }
}

function fromStored({ format, message }: StoredMail): Message {
  if (format !== 1) throw new Error('This mail has a format that needs a newer Kilonova.')
  return {
    ...message,
    date: message.date ?? new Date().toISOString(),
    attachments: message.attachments.map((each) => ({ ...each, content: Buffer.from(each.content, 'base64') })),
  }
}

type Deliver = (message: Message, signal: AbortSignal) => Promise<Result<unknown, MailFailure>>

/** Each attempt is for those who may yet get it. If any was refused for good, the job ends as failed, with only them left. */
export function mailJob(name: string, deliver: Deliver): Job<StoredMail> {
  return job(`kilonova.${name}`, { queue: name, attempts: 15 }, async (stored: StoredMail, { signal }) => {
    const message = fromStored(stored)
    const result = await deliver(message, signal)
    const rejected = result.ok ? [] : result.error.rejected
    const deferred = rejected.filter(({ permanent }) => !permanent)
    const refused = [...stored.refused, ...rejected.filter(({ permanent }) => permanent)]
    const isFinal = deferred.length === 0
    if (isFinal && refused.length === 0) return
    const recipients = (isFinal ? refused : deferred).map(({ address }) => address)
    const args = {
      ...stored,
      message: { ...stored.message, date: message.date, recipients },
      refused: isFinal ? [] : refused,
    }
    throw new Verdict(isFinal || result.ok ? summaryOf(refused) : result.error.message, { isFinal, args })
  })
}
