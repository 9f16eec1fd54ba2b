// Loaded into each contender, to tell the runner its memory and to end with it.

const collect = globalThis.Bun ? () => globalThis.Bun.gc(true) : globalThis.gc

process.on('message', () => {
  collect()
  collect()
  process.send(process.memoryUsage())
})
process.on('disconnect', () => process.exit())
