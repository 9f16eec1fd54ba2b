import { createRepo } from 'kilonova/data'
import { config } from './config.ts'

export const repo = createRepo({
  url: config.DATABASE_URL,
  dataDir: process.env.NODE_ENV === 'test' ? undefined : (config.DATA_DIR ?? '.data'),
  allowEmbedded: config.DATA_DIR !== undefined,
})
