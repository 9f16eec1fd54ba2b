// The generated app, as it was built in APP_DIR.

import { host, port, ready } from '../../lib/workload.js'

process.chdir(process.env.APP_DIR)
const { default: app } = await import(`${process.env.APP_DIR}/dist/app.js`)
await app.listen({ port, host })
ready()
