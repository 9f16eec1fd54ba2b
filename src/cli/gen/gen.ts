import { existsSync } from 'node:fs'
import { type Command, type Input, UsageError } from '../command.ts'
import { writeMigration } from '../db.ts'
import { appFile, enterEnvironment, loadApp } from '../project.ts'
import { FIELD_HELP, parseField } from './fields.ts'
import { addToRouter, type Files, format, template, writeFiles } from './files.ts'
import { htmlFiles } from './html-files.ts'
import { jsonFiles } from './json-files.ts'
import { camel, isAmbiguous, namesFor, wordsOf } from './names.ts'
import { schemaFiles } from './schema-files.ts'

const FORCE = { force: { about: 'Overwrite files that exist' } }

/** A second route on a path would stop the app from loading, or hide its static files. */
async function checkPathsAreFree(input: Input, paths: readonly string[]): Promise<void> {
  enterEnvironment('development')
  const loaded = await loadApp(appFile(input)).catch(() => undefined) // An app that does not load has no routes to lose.
  const shapeOf = (path: string) => path.replace(/:\w+/g, ':id').replace(/(?<=.)\/\*$/, '')
  const taken = [...(loaded?.app.declared.routes.values() ?? [])].find(({ path }) => paths.includes(shapeOf(path)))
  if (taken)
    throw new UsageError(
      `Nothing was written, because the app already has ${taken.method} ${taken.path}. Choose another name, or use --force.`,
    )
}

async function generate(
  input: Input,
  files: Files,
  routes: { name: string; file: string; paths: readonly string[] },
  migration?: string,
): Promise<void> {
  if (!existsSync('src/app.ts'))
    throw new UsageError('Generators need the layout that `kilonova new` makes, and src/app.ts is not here.')
  if (!input.flag('force') && !Object.keys(files).some((path) => existsSync(path)))
    await checkPathsAreFree(input, routes.paths)
  writeFiles('.', files, input.flag('force'))
  addToRouter(routes.name, routes.file)
  format([...Object.keys(files), 'src/routes.ts'])
  if (!migration) return
  const path = await writeMigration(input, migration).catch((error) => {
    console.error(
      `The files are there, but not their migration. Mend what follows, then run: kilonova db generate ${migration}`,
    )
    throw error
  })
  if (!path) return
  format([path])
  console.log(`Wrote ${path}\nNext: kilonova db migrate`)
}

export const resource: Command = {
  name: 'gen resource',
  args: '<name> <field:type…>',
  about: 'Write a schema, migration, controller, routes and tests',
  details: FIELD_HELP,
  options: {
    html: { about: 'Pages with forms at /<name>' },
    json: { about: 'A JSON API at /api/<name> (the default)' },
    plural: { value: 'name', about: 'The plural, for the table and the paths, where English rules would get it wrong' },
    ...FORCE,
  },
  async run(input) {
    const [name = '', ...given] = input.args
    if (!input.text('plural') && isAmbiguous(name))
      throw new UsageError(
        `The singular and plural of "${name}" cannot be guessed. Give both, as in: quiz --plural quizzes`,
      )
    const [names, fields, isHtml] = [namesFor(name, input.text('plural')), given.map(parseField), input.flag('html')]
    if (isHtml && input.flag('json')) throw new UsageError('Choose one of --html and --json.')
    for (const [index, { name: field, target, optional, input: control }] of fields.entries()) {
      if (fields.findIndex((other) => other.name === field) < index)
        throw new UsageError(`The field ${field} is given twice.`)
      if (isHtml && !control)
        throw new UsageError(`A form has no input for ${field}. Leave it out, and add it to the schema by hand.`)
      if (target?.type === names.type && !optional)
        throw new UsageError(`${field} refers to its own table, so it must be :optional, or no first row could exist.`)
      if (target && target.type !== names.type && !existsSync(`src/schemas/${target.file}.ts`)) {
        throw new UsageError(
          `${field} refers to ${target.table}, but src/schemas/${target.file}.ts does not exist. Generate that first.`,
        )
      }
      if (target && !optional && !existsSync(`test/samples/${target.file}.ts`)) {
        throw new UsageError(
          `The tests need a row for ${field}. Write test/samples/${target.file}.ts, exporting an async function insert${target.type}() that inserts a row and returns it.`,
        )
      }
    }
    const files = { ...schemaFiles(names, fields), ...(isHtml ? htmlFiles : jsonFiles)(names, fields) }
    const prefix = `${isHtml ? '' : '/api'}/${names.path}`
    const paths = [prefix, `${prefix}/:id`, `${prefix}/new`, `${prefix}/:id/edit`]
    await generate(input, files, { name: `${names.many}Routes`, file: names.path, paths }, `create_${names.table}`)
  },
}

export const auth: Command = {
  name: 'gen auth',
  about: 'Write users with pages to register, log in and log out, and the security function requireUser',
  options: FORCE,
  run: (input) =>
    generate(
      input,
      template('auth'),
      { name: 'authRoutes', file: 'auth', paths: ['/register', '/login', '/logout', '/account'] },
      'create_users',
    ),
}

export const controller: Command = {
  name: 'gen controller',
  args: '<name> [actions…]',
  about: 'Write a controller, with a page, a route and a test for each action (index by default)',
  options: FORCE,
  run(input) {
    const [words = [], ...given] = input.args.map(wordsOf)
    const [path, name] = [words.join('-'), camel(words)]
    const actions = [
      ...new Map(
        (given.length > 0 ? given : [['index']]).map((action) => [
          camel(action),
          action.join('-') === 'index' ? '' : `/${action.join('-')}`,
        ]),
      ),
    ]
    const each = (line: (action: string, at: string) => string) =>
      actions.map(([action, at]) => line(action, at)).join('\n')
    const files: Files = {
      [`src/controllers/${path}.ts`]: `import { controller, view } from 'kilonova'\n\nexport const ${name}Controller = controller('${path}', {\n${each((action) => `  ${action}: () => view(),`)}\n})\n`,
      [`src/routes/${path}.ts`]: `import { group } from 'kilonova'
import { ${name}Controller } from '../controllers/${path}.ts'

export const ${name}Routes = [
  group({ prefix: '/${path}', security: false }, (r) => [
${each((action, at) => `    r.get('${at || '/'}', ${name}Controller.${action}),`)}
  ]),
]
`,
      [`test/${path}.test.ts`]: `import assert from 'node:assert/strict'
import { test } from 'node:test'
import { visitor } from './support.ts'
${each((_action, at) => `\ntest('GET /${path}${at}', async () => {\n  assert.equal((await visitor().get('/${path}${at}')).status, 200)\n})`)}
`,
    }
    for (const [action] of actions) {
      files[`views/${path}/${action}.liquid`] =
        `{% layout 'layout' %}\n{% block content %}\n  <h1>${path}.${action}</h1>\n  <p>Edit views/${path}/${action}.liquid.</p>\n{% endblock %}\n`
    }
    return generate(input, files, {
      name: `${name}Routes`,
      file: path,
      paths: actions.map(([, at]) => `/${path}${at}`),
    })
  },
}
