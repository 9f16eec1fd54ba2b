import { createApp, group, html, view } from 'kilonova'
import { host, newPost, port, ready, scale, times, variant } from '../../lib/workload.js'

const posts = times(20 * scale, newPost)
const row = (post) => html`<tr><td><a href="/posts/${post.views}">${post.title}</a></td><td>${post.body}</td></tr>`
const action =
  variant === 'liquid'
    ? () => view('posts', { title: 'Posts', posts })
    : () => html`<!doctype html><title>${'Posts'}</title><table>${posts.map(row)}</table>\n`

await createApp({
  views: new URL('.', import.meta.url),
  routes: [group({ security: false }, (r) => [r.get('/', action)])],
}).listen({ port, host })
ready()
