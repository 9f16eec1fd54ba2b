/** The median, and half the interquartile range as a share of it. */
function summarise(values) {
  const sorted = values.toSorted((a, b) => a - b)
  const at = (share) => {
    const place = (sorted.length - 1) * share
    return (sorted[Math.floor(place)] + sorted[Math.ceil(place)]) / 2
  }
  return { median: at(0.5), spread: (at(0.75) - at(0.25)) / 2 / (at(0.5) || 1), min: sorted[0], max: sorted.at(-1) }
}

/** Measures each name once a round, in an order that rotates, and summarises each figure. `ratio` is the first name's rate over this one's. */
export async function interleave(names, rounds, measure) {
  const samples = new Map(names.map((name) => [name, []]))
  for (let round = 0; round < rounds; round++) {
    for (const index of names.keys()) {
      const name = names[(index + round) % names.length]
      samples.get(name).push(await measure(name))
    }
  }
  // Compared within each round, since a machine's speed drifts from one to the next.
  const first = samples.get(names[0])
  if ('perSecond' in first[0])
    for (const all of samples.values())
      for (const [round, one] of all.entries()) one.ratio = first[round].perSecond / one.perSecond
  return [...samples].map(([name, all]) => ({
    name,
    ...Object.fromEntries(Object.keys(all[0]).map((figure) => [figure, summarise(all.map((one) => one[figure]))])),
  }))
}
