// The same queries and answers by hand, with the driver's defaults and no checks.

import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'
import postgres from 'postgres'
import { host, port, ready, scale } from '../../lib/workload.js'

const sql = postgres(process.env.DATABASE_URL, {
  types: { id: { to: 20, from: [20], parse: Number, serialize: String } },
})
const latest = () => sql`select * from posts where published = ${true} order by id desc limit ${20 * scale}`

async function graph() {
  const posts = await latest()
  const [authors, comments] = await Promise.all([
    sql`select * from authors where id = any(${posts.map((post) => post.author_id)}::bigint[])`,
    sql`select * from comments where post_id = any(${posts.map((post) => post.id)}::bigint[]) order by id`,
  ])
  for (const post of posts) {
    post.author = authors.find(({ id }) => id === post.author_id)
    post.comments = comments.filter(({ post_id }) => post_id === post.id)
  }
  return posts
}

async function retitle(id, req) {
  const { title } = await json(req)
  return sql.begin(async (tx) => {
    await tx`update posts set title = ${title}, updated_at = ${new Date()} where id = ${id}`
    return (await tx`insert into edits (post_id, title) values (${id}, ${title}) returning *`)[0]
  })
}

const ENTITIES = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;', "'": '&#39;' }
const escaped = (text) => text.replace(/[&<>"']/g, (character) => ENTITIES[character])
const line = ({ id, title, views, body, inserted_at }) =>
  `\n<tr><td><a href="/posts/${id}">${escaped(title)}</a>${views > 100 ? ' ★' : ''}</td><td>${escaped(body)}</td><td>${inserted_at.toISOString().slice(0, 10)}</td></tr>`

async function answer(req) {
  const [, first, second] = req.url.split('/')
  if (req.method === 'POST') return retitle(second, req)
  if (first === 'slugs') return (await sql`select * from posts where slug = ${second}`)[0]
  if (second) return (await sql`select * from posts where id = ${second}`)[0]
  if (first === 'page')
    return `<!doctype html><title>Posts</title><table>${(await latest()).map(line).join('')}</table>\n`
  return first === 'graph' ? graph() : latest()
}

createServer(async (req, res) => {
  const result = await answer(req)
  const [type, body] = typeof result === 'string' ? ['text/html', result] : ['application/json', JSON.stringify(result)]
  res.writeHead(req.method === 'POST' ? 201 : 200, { 'content-type': type, 'content-length': Buffer.byteLength(body) })
  res.end(body)
}).listen(port, host, ready)
