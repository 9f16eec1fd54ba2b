// The page that shows, in development, the mail that was not sent.
import { isIP } from 'node:net'
import { HTML_TYPE, status } from '../http/replies/basic.ts'
import { type Html, html } from '../http/replies/html.ts'
import type { Req } from '../http/request/req.ts'
import type { Contact } from './address.ts'
import type { Message } from './message.ts'

const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy': "default-src 'none'; style-src 'unsafe-inline'; frame-src 'self'; frame-ancestors 'none'",
}

/** As in a mail program: no scripts, no forms, and no access to the app's cookies. */
const MAIL_POLICY =
  "sandbox allow-popups allow-popups-to-escape-sandbox; default-src 'none'; style-src 'unsafe-inline' *; img-src * data:; font-src *"

const idOf = ({ messageId }: Message) => messageId.slice(1, messageId.indexOf('@'))

const names = (contacts: readonly Contact[]) =>
  contacts.map(({ name, address }) => (name ? `${name} <${address}>` : address)).join(', ')

const linked = (text: string) =>
  text
    .split(/(https?:\/\/[^\s<>"]*[^\s<>".,;:!?)])/)
    .map((part, index) => (index % 2 ? html`<a href="${part}">${part}</a>` : part))

function details(message: Message, path: string): Html {
  const { subject, from, to, cc, bcc, replyTo, text, attachments } = message
  const lines = Object.entries({ From: [from], To: to, Cc: cc, Bcc: bcc, 'Reply-To': replyTo }).filter(
    ([, list]) => list.length > 0,
  )
  return html`<h2>${subject}</h2>
<p>${lines.map(([label, list]) => html`<b>${label}:</b> ${names(list)}<br>`)}</p>
<ul>${attachments.map(({ filename, content }, index) => html`<li><a href="${path}/${index}">${filename}</a> (${content.length} bytes)`)}</ul>
${message.html !== undefined && html`<iframe title="The HTML part" src="${path}/html"></iframe>`}
${text !== undefined && html`<pre>${linked(text)}</pre>`}`
}

const page = (base: string, all: readonly Message[], shown: Message | undefined) => html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Mailbox</title>
<style>
  body { display: grid; grid-template-columns: minmax(12rem, 1fr) 3fr; gap: 2rem; margin: 2rem; font: 15px/1.5 system-ui, sans-serif }
  nav a { display: block; padding: 0.5rem; border-top: 1px solid #ddd; color: inherit; text-decoration: none; overflow-wrap: anywhere }
  [aria-current=true] { background: #eef }
  iframe { width: 100%; height: 60vh; border: 1px solid #ddd }
  pre { white-space: pre-wrap }
</style>
<nav>
<h1>Mailbox</h1>
${all
  .toReversed()
  .map(
    (each) =>
      html`<a href="${base}/${idOf(each)}" aria-current="${String(each === shown)}"><b>${each.subject}</b><br>${each.recipients.join(', ')}</a>`,
  )}
</nav>
<main>${shown ? details(shown, `${base}/${idOf(shown)}`) : html`<p>No mail since the app last started.</p>`}</main>
</html>
`

function withImages({ html: markup = '', attachments }: Message): string {
  const inline = (whole: string, cid: string) => {
    const image = attachments.find((each) => each.cid === cid)
    return image ? `data:${image.contentType.split(';')[0]};base64,${image.content.toString('base64')}` : whole
  }
  return `${markup.replace(/cid:([\w.@+-]+)/g, inline)}<base target="_blank">`
}

/** Another site could point a name of its own at this machine, and read the links in the mail. */
function isOwnHost({ host }: Req, appUrl: string | undefined): boolean {
  const name = host.replace(/:\d+$/, '')
  return (
    isIP(name.replace(/^\[|\]$/g, '')) > 0 ||
    /(^|\.)localhost$/.test(name) ||
    (appUrl !== undefined && name === new URL(appUrl).hostname)
  )
}

export function showMailbox(req: Req, base: string, all: readonly Message[], appUrl: string | undefined): unknown {
  if (!isOwnHost(req, appUrl))
    return status(403, { message: "The mailbox answers only on localhost, or at the app's url." })
  const [, id, part] = req.segments
  const message = id ? all.find((each) => idOf(each) === id) : all.at(-1)
  if (id && !message) return status(404)
  if (!part || !message) return status(200, { body: page(base, all, message), headers: HEADERS })
  if (part === 'html') {
    const headers = { ...HEADERS, 'content-security-policy': MAIL_POLICY, 'content-type': HTML_TYPE }
    return status(200, { body: withImages(message), headers })
  }
  const attachment = message.attachments[Number(part)]
  return attachment
    ? status(200, { body: attachment.content, download: attachment.filename, headers: HEADERS })
    : status(404)
}
