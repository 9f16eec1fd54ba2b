import { existsSync, readdirSync } from 'node:fs'
import { delimiter, join } from 'node:path'

const debianPostgres = existsSync('/usr/lib/postgresql')
  ? readdirSync('/usr/lib/postgresql').map((version) => `/usr/lib/postgresql/${version}/bin`)
  : []

function program(...names) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', ...debianPostgres]
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find((path) => existsSync(path))
}

/** What some suites need. A suite skips itself when its entry is undefined. */
export const services = {
  DATABASE_URL: process.env.DATABASE_URL || undefined,
  REDIS_URL: process.env.REDIS_URL || undefined,
  chromium: process.env.CHROMIUM || program('chromium', 'chromium-browser', 'google-chrome'),
  initdb: program('initdb'),
  pgbouncer: program('pgbouncer'),
  'redis-server': program('redis-server'),
  prometheus: program('prometheus'),
  openssl: program('openssl'),
  nginx: program('nginx'),
  ffmpeg: program('ffmpeg'),
  'heif-enc': program('heif-enc'),
  soffice: program('soffice'),
}
