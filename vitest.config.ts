import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const src = fileURLToPath(new URL('src', import.meta.url))

// Not UTC, so that code which leans on the machine's zone fails here first.
process.env.TZ = 'America/Denver'

/** The end-to-end suites, which install packages, or start programs, servers and browsers by the dozen. */
const SLOW = [
  'test/blog/**',
  'test/browser/**',
  'test/cli/**',
  'test/jobs/{faults,server}.test.ts',
  'test/faults/{clients,database,stopping}.test.ts',
  'test/project/{package,public-api}.test.ts',
  'test/data/{adopting,connections,data-folder,encryption,find-or-create-races,hosts,odd-values,read-only,server}.test.ts',
  'test/{backends,formats,openapi,otel,tools}/**',
]

export default defineConfig(({ mode }) => ({
  resolve: {
    alias: [
      { find: /^kilonova$/, replacement: `${src}/index.ts` },
      { find: /^kilonova\/(postgres|redis)$/, replacement: `${src}/backends/$1/index.ts` },
      { find: /^kilonova\/(\w+)$/, replacement: `${src}/$1/index.ts` },
    ],
  },
  test: {
    include: ['test/**/*.test.ts'],
    exclude: mode === 'quick' ? SLOW : [],
    globalSetup: 'test/support/announce-skips.ts',
    maxWorkers: 2,
    testTimeout: 60_000,
    hookTimeout: 120_000,
    expect: { requireAssertions: true, poll: { timeout: 15_000, interval: 20 } },
  },
}))
