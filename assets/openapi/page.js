// Lists the operations of the document beside this script, each with a form that sends it.
const api = await (await fetch(new URL('openapi.json', import.meta.url))).json()

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties)
  made.append(...children.filter(Boolean))
  return made
}

const pretty = (value) => JSON.stringify(value, null, 2)

const FORMATS = new Map([
  ['date-time', '2030-01-01T12:00:00Z'],
  ['date', '2030-01-01'],
  ['email', 'ann@example.com'],
  ['uri', 'https://example.com'],
  ['uuid', '00000000-0000-4000-8000-000000000000'],
])

/** A value of the right shape, to start editing from. */
function exampleOf(schema = {}, depth = 0) {
  if (depth > 5) return null
  const next = (inner) => exampleOf(inner, depth + 1)
  if (schema.$ref) return next(api.components.schemas[schema.$ref.split('/').at(-1)])
  const given =
    schema.examples?.[0] ?? (schema.properties ? undefined : schema.default) ?? schema.const ?? schema.enum?.[0]
  const choice = (schema.anyOf ?? schema.oneOf ?? schema.allOf)?.[0]
  if (given !== undefined || choice) return given ?? next(choice)
  const [type] = [schema.type].flat()
  if (type === 'string' && FORMATS.has(schema.format)) return FORMATS.get(schema.format)
  if (type === 'array') return [next(schema.items)]
  if (schema.properties)
    return Object.fromEntries(Object.entries(schema.properties).map(([name, inner]) => [name, next(inner)]))
  return (
    { string: 'text', integer: Math.max(schema.minimum ?? 0, 0), number: 0, boolean: true, object: {} }[type] ?? null
  )
}

async function send(method, path, inputs, body) {
  const query = new URLSearchParams()
  let target = path
  for (const [{ name, in: place }, { value }] of inputs) {
    if (place === 'path') target = target.replace(`{${name}}`, encodeURIComponent(value))
    else if (value !== '') query.append(name, value)
  }
  const headers = new Headers(body && { 'content-type': 'application/json' })
  for (const [, name, value] of document.querySelector('#headers').value.matchAll(/^([^:\n]+):(.*)$/gm))
    headers.set(name.trim(), value.trim())
  const response = await fetch(query.size > 0 ? `${target}?${query}` : target, { method, headers, body: body?.value })
  const text = await response.text()
  return `${response.status} ${response.statusText}\n${text && response.headers.get('content-type')?.includes('json') ? pretty(JSON.parse(text)) : text}`
}

function schemaDetails(title, content) {
  const schema = content?.['application/json'].schema
  return schema
    ? element('details', {}, element('summary', {}, title), element('pre', {}, pretty(schema)))
    : element('p', {}, title)
}

function operationDetails(method, path, { summary, description, parameters, requestBody, responses }) {
  const inputs = parameters.map((parameter) => [parameter, element('input', { required: parameter.required })])
  const body =
    requestBody &&
    element('textarea', { rows: 7, value: pretty(exampleOf(requestBody.content['application/json'].schema)) })
  const result = element('pre', { role: 'status' })
  async function onsubmit(event) {
    event.preventDefault()
    result.textContent = await send(method, path, inputs, body).catch(String)
  }
  return element(
    'details',
    { className: 'operation' },
    element('summary', {}, element('b', {}, method), element('code', {}, path), summary),
    description && element('p', {}, description),
    element(
      'form',
      { onsubmit },
      ...inputs.map(([{ name, in: place }, input]) => element('label', {}, `${name} (${place})`, input)),
      body && element('label', {}, 'Body', body),
      element('button', {}, 'Send'),
    ),
    result,
    requestBody && schemaDetails('Schema of the body', requestBody.content),
    ...Object.entries(responses).map(([code, { description, content }]) =>
      schemaDetails(`${code}: ${description}`, content),
    ),
  )
}

for (const [path, operations] of Object.entries(api.paths)) {
  for (const [method, operation] of Object.entries(operations))
    document.querySelector('main').append(operationDetails(method.toUpperCase(), path, operation))
}
