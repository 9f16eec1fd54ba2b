import { createApp, group, status } from 'kilonova'
import { host, newPost, port, ready } from '../../lib/workload.js'

await createApp({
  routes: [
    group({ security: false }, (r) => [
      r.socket('/ws', { init: (socket) => socket.join('news'), info: (socket, event) => socket.send(event.payload) }),
      r.post('/broadcast', async (req) => {
        await req.pubsub.broadcast('news', 'posted', newPost(1))
        return status(204)
      }),
    ]),
  ],
}).listen({ port, host })
ready()
