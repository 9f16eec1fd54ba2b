import { rotateKeys as rotate } from '../data/encryption/rotate.ts'
import type { Command } from './command.ts'
import { withRepo } from './db.ts'
import { APP_OPTION, schemasBeside } from './project.ts'

export const rotateKeys: Command = {
  name: 'db rotate-keys',
  about: "Encrypt every encrypted field anew with the repo's first key",
  details: 'The app may go on running. It can be stopped and run again. The exit code is 1 if any value is left.',
  options: APP_OPTION,
  async run(input) {
    const rotations = await withRepo(input, async (repo, file) =>
      rotate(repo, Object.values(await schemasBeside(file))),
    )
    for (const { field, changed, failed } of rotations) {
      console.log(`${field}: ${changed} encrypted anew`)
      for (const { reason, count, first } of failed)
        console.log(`  ${count ?? 'Any number'} left${first ? `, the first in row ${first}` : ''}. ${reason}`)
    }
    const isDone = rotations.every(({ failed }) => failed.length === 0)
    console.log(isDone ? 'The database now needs only the first key.' : 'Keep the older keys until none is left.')
    return isDone ? 0 : 1
  },
}
