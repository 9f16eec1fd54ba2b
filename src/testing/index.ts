export { rateLimitStoreContract, sessionStoreContract } from './contracts.ts'
