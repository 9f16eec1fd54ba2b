import { readConfig, setting } from 'kilonova'

export const config = readConfig({
  /** A PostgreSQL server. Without it, the embedded database is used. */
  DATABASE_URL: setting.secret().optional(),
  /** The embedded database's folder. Production uses that database only if this is set. */
  DATA_DIR: setting.string().optional(),
  /** The site's own host names, for the redirect to HTTPS. */
  HOSTS: setting.list().optional(),
  /** The addresses of your reverse proxies. */
  TRUST_PROXY: setting.list().optional(),
})
