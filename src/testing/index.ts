export { pubSubContract, rateLimitStoreContract, sessionStoreContract } from './contracts.ts'
