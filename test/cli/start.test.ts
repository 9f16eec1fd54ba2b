import { expect, test } from 'vitest'
import { issue } from '../support/certificate.ts'
import { cliIn } from '../support/cli.ts'
import { listening, projectWith } from '../support/process.ts'
import { services } from '../support/services.ts'

test.runIf(services.openssl)('start redirects plain HTTP to its --tls-port', async () => {
  const { certFile, keyFile } = issue('own')
  const cwd = projectWith({
    'app.js': `import { createApp } from 'kilonova'
import { recommended } from 'kilonova/plugins'
export default createApp({ routes: [], plugins: recommended() })`,
  })
  const app = await listening(
    cliIn(cwd).start(`start --port 0 --tls-port 0 --tls-cert ${certFile} --tls-key ${keyFile}`),
  )
  const [secure] = await app.waitFor(/https:\/\/127\.0\.0\.1:\d+/)
  expect((await app.get('/a?b')).headers.location).toBe(`${secure}/a?b`)
})
