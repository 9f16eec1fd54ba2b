export { hashPassword, needsRehash, verifyPassword } from './password.ts'
export { secureCompare } from './secure-compare.ts'
