import type { Migration } from 'kilonova/data'

// `kilonova db generate` writes the migrations that follow this one, from the files in src/schemas.
export default { format: 1, up: [], down: [] } satisfies Migration
