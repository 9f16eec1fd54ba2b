import { createApp, group, json, text } from 'kilonova'
import { csrf, csrfToken, parseBody } from 'kilonova/plugins'
import { host, port, ready } from '../../lib/workload.js'

await createApp({
  plugins: [parseBody(), csrf()],
  routes: [
    group({ security: false }, (r) => [
      r.get('/login', async (req) => {
        const session = await req.session()
        session.set('user', 'ada')
        return text(await csrfToken(req))
      }),
      r.post('/comments', async (req) => json({ user: (await req.session()).get('user'), text: req.body.text })),
    ]),
  ],
}).listen({ port, host })
ready()
