import childProcess from 'node:child_process'
import module from 'node:module'
import workerThreads from 'node:worker_threads'
import { forking } from '../contracts/workers.ts'
import { intercept, type NetworkPolicy } from './guard-network.ts'

export interface ProcessPolicy extends Pick<NetworkPolicy, 'refuse'> {
  readonly programs: readonly string[]
  readonly workers: boolean
}

/** What starts outside this thread is not bound by its guards. */
export function guardProcesses(policy: ProcessPolicy): void {
  function forbid(kind: string, name: string): void {
    const refusal = policy.refuse(kind, name)
    if (refusal) throw refusal
  }
  function checkProgram(program: unknown): void {
    if (!policy.programs.includes(String(program)) && !forking.now) forbid('subprocess', String(program))
  }

  // Every asynchronous way to start one goes through this method, with the shell as the program if there is one.
  intercept(childProcess.ChildProcess.prototype, 'spawn', (spawn, [given]) => {
    const options = { ...(given as { file: string }) }
    checkProgram(options.file)
    return spawn(options)
  })
  for (const name of ['spawnSync', 'execFileSync', 'execSync']) {
    intercept(childProcess, name, (spawn, args) => {
      const usesShell = name === 'execSync' || args.some((arg) => Object(arg).shell)
      checkProgram(usesShell ? '/bin/sh' : args[0])
      return spawn(...args)
    })
  }

  intercept(process, 'binding', (binding, [name]) => {
    if (/^(tcp|udp|pipe|tls|cares|process)_wrap$|^spawn_sync$/.test(String(name)))
      forbid('native binding', String(name))
    return binding(String(name))
  })
  intercept(process, 'execve', (execve, args) => {
    checkProgram(args[0])
    return execve(...args)
  })

  if (policy.workers) return
  // A class in front of Worker would hand out the original as its prototype; a proxy does not.
  const { Worker } = workerThreads
  const guarded = new Proxy(Worker, {
    construct(target, args, newTarget) {
      forbid('worker thread', args[1]?.eval ? '(code)' : String(args[0]))
      return Reflect.construct(target, args, newTarget)
    },
  })
  Object.assign(workerThreads, { Worker: guarded })
  Worker.prototype.constructor = guarded
  // Loader hooks run in a thread of their own.
  intercept(module, 'register', (register, args) => {
    forbid('loader thread', String(args[0]))
    return register(...args)
  })
}
