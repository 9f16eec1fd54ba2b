import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { folderWith } from './serve.ts'
import { services } from './services.ts'

/** Writes a self-signed certificate, into a new folder unless it is given its files. */
export function issue(name, files) {
  const folder = files ? '' : folderWith()
  const { certFile = join(folder, 'cert.pem'), keyFile = join(folder, 'key.pem') } = files ?? {}
  const args = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1'.split(' ')
  execFileSync(services.openssl, [...args, '-subj', `/CN=${name}`, '-out', certFile, '-keyout', keyFile], {
    stdio: 'ignore',
  })
  return { certFile, keyFile }
}
