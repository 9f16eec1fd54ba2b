// `npm start`: the blog in development, unless NODE_ENV says otherwise.
process.env.NODE_ENV ||= 'development'
const { default: app, config } = await import('./app.ts')

const { url } = await app.listen({ port: config.PORT, host: config.HOST })
app.log.info(`Listening on ${url}`)
