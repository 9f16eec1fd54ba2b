import { describe, expect, test } from 'vitest'

export function runContract(title, contract) {
  describe(title, () => test.each(contract)('%s', (_, check) => expect(check()).resolves.toBeUndefined()))
}
