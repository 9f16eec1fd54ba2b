// Tests never touch the development database: they use one in memory, or the server in TEST_DATABASE_URL.
process.env.NODE_ENV = 'test'
process.env.DATABASE_URL = process.env.TEST_DATABASE_URL ?? ''
process.env.DATABASE_URL_FILE = ''
