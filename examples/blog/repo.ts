import { createRepo } from 'kilonova/data'

const { DATABASE_URL, DATA_DIR } = process.env

// In production, naming a folder is how one chooses the embedded database.
export const repo = createRepo({ url: DATABASE_URL, dataDir: DATA_DIR || '.data', allowEmbedded: Boolean(DATA_DIR) })
