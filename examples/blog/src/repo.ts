import { createRepo } from 'kilonova/data'
import { config } from './config.ts'

// In production, naming a folder is how one chooses the embedded database.
export const repo = createRepo({
  url: config.DATABASE_URL,
  dataDir: config.DATA_DIR ?? '.data',
  allowEmbedded: config.DATA_DIR !== undefined,
})
