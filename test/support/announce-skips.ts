import { services } from './services.ts'

export default function announceSkips() {
  const missing = Object.keys(services).filter((name) => !services[name])
  if (missing.length === 0) return
  const notice = `Not found: ${missing.join(', ')}. The suites that need them`
  if (process.env.KILONOVA_NO_SKIP) throw new Error(`${notice} may not be skipped (KILONOVA_NO_SKIP).`)
  console.warn(`\n${notice} are SKIPPED.\n`)
}
