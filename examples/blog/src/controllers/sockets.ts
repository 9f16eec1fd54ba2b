import type { Req, SocketHandler } from 'kilonova'
import { frontPage, postPage } from '../channels.ts'
import { visibleTo } from '../posts.ts'
import { repo } from '../repo.ts'
import type { User } from '../schemas.ts'

export const echo: SocketHandler = {
  message: (socket, data) => socket.send(typeof data === 'string' ? `Echo: ${data}` : data),
}

// With no `info` callback, a channel's events go straight to the browser, where public/live.js shows them.
export const newPosts: SocketHandler = {
  init: (socket) => socket.join(frontPage).then(() => socket.send({ topic: 'joined' })),
}

export const newComments: SocketHandler<object, Req<{ id: string }, User | undefined>> = {
  async init(socket, req) {
    const post = await repo.get(visibleTo(req.auth), req.params.id)
    if (!post) return socket.close(4404, 'No such post')
    await socket.join(postPage(post.id))
    socket.send({ topic: 'joined' })
  },
}
