import { relative } from 'node:path'
import { runWorkers } from '../app/workers.ts'
import { type Command, UsageError } from './command.ts'
import { APP_OPTION, appFile, enterEnvironment, loadApp } from './project.ts'
import { superviseHardened, WORKER_OPTIONS, workerCount } from './start.ts'

export const work: Command = {
  name: 'work',
  about: "Run the app's services, such as jobs, without serving HTTP",
  keepsRunning: true,
  options: { ...WORKER_OPTIONS, ...APP_OPTION },
  async run(input) {
    enterEnvironment(process.env.NODE_ENV || 'production')
    const file = appFile(input, process.env.NODE_ENV === 'development' ? 'source' : 'build')
    if (superviseHardened(input, file, [])) return
    await runWorkers(workerCount(input), async () => {
      const { app } = await loadApp(file)
      if (!app.options.services?.length)
        throw new UsageError('This app has nothing to run. List it: createApp({ services: [jobs] }).')
      await app.work()
      // A service need not hold the process open by itself.
      setInterval(() => {}, 2 ** 30)
      app.log.info({ app: relative('', file) }, 'Working')
    })
  },
}
