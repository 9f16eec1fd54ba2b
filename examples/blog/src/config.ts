import { readConfig, setting } from 'kilonova'

export const config = readConfig({
  PORT: setting.port().default(8080),
  HOST: setting.string().default('127.0.0.1'),
  /** The site's own host names, for the redirect to HTTPS. */
  HOSTS: setting.list().optional(),
  /** Where readers reach the blog, for links in mail. */
  PUBLIC_URL: setting.url().optional(),
  SMTP_URL: setting.secret().optional(),
  MAIL_FROM: setting.string().default('Blog <blog@localhost>'),
  TRUST_PROXY: setting.list().optional(),
  DATABASE_URL: setting.secret().optional(),
  DATA_DIR: setting.string().optional(),
  REDIS_URL: setting.secret().optional(),
  OTEL_EXPORTER_OTLP_ENDPOINT: setting.url().optional(),
  METRICS_PORT: setting.port().optional(),
})
