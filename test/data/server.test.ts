import { describe } from 'vitest'
import { newDatabase } from '../support/database.ts'
import { services } from '../support/services.ts'
import { dataSuite } from './suite/index.ts'

describe.runIf(services.DATABASE_URL)('on a PostgreSQL server whose zone is not UTC', () => {
  dataSuite(async () => {
    const { url, drop } = await newDatabase()
    return { url: `${url}${url.includes('?') ? '&' : '?'}TimeZone=Asia/Kolkata`, drop }
  })
})
