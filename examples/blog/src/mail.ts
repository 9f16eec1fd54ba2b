import { createMailer } from 'kilonova/mail'
import { config } from './config.ts'
import { jobs } from './jobs.ts'

const { SMTP_URL, MAIL_FROM, PUBLIC_URL, PORT } = config
const isLocal = ['development', 'test'].includes(process.env.NODE_ENV ?? '')

if (SMTP_URL && !PUBLIC_URL && !isLocal) throw new Error('Links in mail need PUBLIC_URL.')

export const publicUrl = PUBLIC_URL ?? (isLocal ? `http://127.0.0.1:${PORT}` : undefined)

/** In production without a server, the blog sends no mail, and does not ask for addresses. */
export const mailer = SMTP_URL || isLocal ? createMailer({ url: SMTP_URL, from: MAIL_FROM, jobs }) : undefined
