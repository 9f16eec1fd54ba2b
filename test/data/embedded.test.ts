import { dataSuite } from './suite/index.ts'

dataSuite(() => ({}))
