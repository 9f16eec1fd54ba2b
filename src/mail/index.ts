// Mail: written as a value, sent by SMTP or a provider's API, now or as a job.
export type { Address } from './address.ts'
export { createMailer, type Mailer } from './mailer.ts'
export type { Mail, Message } from './message.ts'
export type { MailerOptions } from './options.ts'
export type { MailFailure, MailTransport, Rejection } from './transport.ts'
