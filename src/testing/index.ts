export { type TestClient, type TestResponse, testClient } from './client.ts'
export { pubSubContract, rateLimitStoreContract, sessionStoreContract } from './contracts.ts'
export { sandbox } from './sandbox.ts'
export type { TestSocket } from './socket-client.ts'
