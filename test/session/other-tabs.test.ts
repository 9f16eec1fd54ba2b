import { json, text } from 'kilonova'
import { expect, test } from 'vitest'
import { gate, serve } from '../support/serve.ts'

test.each([undefined, 'a value'])(
  'a slow page that stores %s does not replace a login in another tab',
  async (value) => {
    const [arrived, loggedIn] = [gate(), gate()]
    const form = async (req) => text(String((await req.session()).secret().reveal().length))
    const { get } = await serve((r) => [
      r.get('/form', form),
      r.get('/slow', async (req) => {
        arrived.open()
        await loggedIn.opened
        const session = await req.session()
        session.set('seen', value)
        return form(req)
      }),
      r.get('/login', async (req) => {
        const session = await req.session()
        session.rotate()
        return json(session.set('user', 'ada'))
      }),
      r.get('/me', async (req) => json((await req.session()).get('user'))),
    ])
    const jar = new Map()
    async function visit(path) {
      const response = await get(path, { headers: { cookie: [...jar.values()].join('; ') } })
      for (const line of response.headers['set-cookie'] ?? []) jar.set(line.split('=')[0], line.split(';')[0])
      return response
    }
    await visit('/form')
    const slow = visit('/slow')
    await arrived.opened
    await visit('/login')
    loggedIn.open()
    await slow
    expect((await visit('/me')).json).toBe('ada')
  },
)
