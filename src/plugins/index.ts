export { type CorrelationIdOptions, correlationId } from './correlation-id.ts'
export { type CorsOptions, cors } from './cors.ts'
export { type ParseBodyOptions, parseBody } from './parse-body.ts'
