// `npm start`: the blog in development, unless NODE_ENV says otherwise.
process.env.NODE_ENV ||= 'development'
await import('./server.ts')
