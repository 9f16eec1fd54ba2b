// Runs on Node.js's module thread under `dev`, and reports each file that the app imports.
import type { InitializeHook, ResolveHook } from 'node:module'
import type { MessagePort } from 'node:worker_threads'

let port: MessagePort | undefined

export const initialize: InitializeHook<MessagePort> = (given) => {
  port = given
}

export const resolve: ResolveHook = async (specifier, context, next) => {
  const resolved = await next(specifier, context)
  if (resolved.url.startsWith('file:') && !resolved.url.includes('/node_modules/')) port?.postMessage(resolved.url)
  return resolved
}
