import { execFile } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import fc from 'fast-check'
import { csv, json } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { openBrowser } from '../support/blog.ts'
import { multipart, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const folder = mkdtempSync(join(tmpdir(), 'kilonova-test-'))
afterAll(() => rmSync(folder, { recursive: true, force: true }))

const run = (program, line) => promisify(execFile)(services[program], line.split(' '), { cwd: folder })
const office = (line) => run('soffice', `-env:UserInstallation=file://${folder}/profile --headless ${line}`)
const ffmpeg = (line) => run('ffmpeg', `-loglevel error -y ${line}`)
const made = (name) => readFileSync(join(folder, name))

/** A function that gives an upload's type, or else the status. Its name says nothing, unless one is given. */
async function judge(types) {
  const { post } = await serve((r) => [r.post('/', (req) => json(req.files[0].type))], {
    plugins: [parseBody({ uploads: { types } })],
  })
  return async (bytes, name = 'blob') => {
    const answer = await post('/', await multipart({ file: [name, bytes] }))
    return answer.status === 201 ? answer.json : answer.status
  }
}

/** It passes its own type and its family's wildcard, and none of the `others`. */
async function expectType(bytes, type, others) {
  const wildcard = type.replace(/\/.*/, '/*')
  const verdicts = await Promise.all(
    [[type], [wildcard], others.filter((other) => other !== type)].map(async (rules) => (await judge(rules))(bytes)),
  )
  expect(verdicts).toEqual([type, expect.stringContaining(wildcard.slice(0, -1)), 415])
}

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const DOCUMENTS = {
  'text.doc': 'application/msword',
  'text.docx': `${OFFICE}.wordprocessingml.document`,
  'text.odt': 'application/vnd.oasis.opendocument.text',
  'text.rtf': 'application/rtf',
  'text.pdf': 'application/pdf',
  'text.epub': 'application/epub+zip',
  'sheet.xls': 'application/vnd.ms-excel',
  'sheet.xlsx': `${OFFICE}.spreadsheetml.sheet`,
  'sheet.ods': 'application/vnd.oasis.opendocument.spreadsheet',
  'slides.ppt': 'application/vnd.ms-powerpoint',
  'slides.pptx': `${OFFICE}.presentationml.presentation`,
  'slides.odp': 'application/vnd.oasis.opendocument.presentation',
}

describe.runIf(services.soffice)('with LibreOffice', () => {
  beforeAll(() => {
    writeFileSync(join(folder, 'text.txt'), 'Hello')
    writeFileSync(join(folder, 'sheet.csv'), 'a,b\n1,2\n')
    const space = 'urn:oasis:names:tc:opendocument:xmlns'
    writeFileSync(
      join(folder, 'slides.fodp'),
      `<?xml version="1.0"?><office:document xmlns:office="${space}:office:1.0" xmlns:draw="${space}:drawing:1.0" office:mimetype="${DOCUMENTS['slides.odp']}"><office:body><office:presentation><draw:page/></office:presentation></office:body></office:document>`,
    )
  })

  test.each(Object.entries(DOCUMENTS))('%s is %s', async (name, type) => {
    const [source, extension] = name.split('.')
    await office(`--convert-to ${extension} ${{ text: 'text.txt', sheet: 'sheet.csv', slides: 'slides.fodp' }[source]}`)
    await expectType(made(name), type, Object.values(DOCUMENTS))
    if (extension !== 'rtf') expect(await (await judge())(made(name), 'misnamed.doc')).toBe(type)
  })

  test('a damaged document gets a type, and never an error', async () => {
    const typeOf = await judge()
    const damage = fc.array(fc.tuple(fc.oneof(fc.nat(127), fc.nat()), fc.constantFrom(0, 1, 127, 255)), {
      maxLength: 40,
    })
    const property = fc.asyncProperty(
      fc.constantFrom('sheet.xls', 'sheet.xlsx'),
      damage,
      fc.nat(9000),
      async (name, changes, length) => {
        const bytes = made(name)
        for (const [at, value] of changes) bytes[8 + (at % (bytes.length - 8))] = value
        expect(await typeOf(bytes.subarray(0, length))).toEqual(expect.any(String))
      },
    )
    await fc.assert(property, { seed: 13, numRuns: 150 })
  })

  test('a csv reply opens with its accents, and its formulas as text', async () => {
    const { get } = await serve((r) => [r.get('/', () => csv([{ name: 'Jörg, 東京', sum: '=1+1', total: '-12.50' }]))])
    writeFileSync(join(folder, 'export.csv'), (await get('/')).bytes)
    // Commas, quotes and UTF-8, which the import dialog would find by itself. Without a window, it assumes Latin-1.
    await office('--infilter=CSV:44,34,76 --convert-to fods export.csv')
    const sheet = String(made('export.fods'))
    for (const cell of ['<text:p>name<', '<text:p>Jörg, 東京<', '=1+1</text:p>', 'office:value="-12.5"'])
      expect(sheet).toContain(cell)
    expect(sheet).not.toContain('table:formula')
  })
})

describe.runIf(services.ffmpeg)('with FFmpeg', () => {
  const [picture, sound] = ['-f lavfi -i testsrc=size=176x144:duration=0.3', '-f lavfi -i sine=duration=0.3']
  const IMAGES = {
    png: 'png',
    jpg: 'jpeg',
    gif: 'gif',
    webp: 'webp',
    bmp: 'bmp',
    tiff: 'tiff',
    ico: 'vnd.microsoft.icon',
    avif: 'avif',
    jxl: 'jxl',
  }
  const types = Object.values(IMAGES).map((subtype) => `image/${subtype}`)

  test.each(Object.entries(IMAGES))('a .%s is image/%s', async (extension, subtype) => {
    await ffmpeg(`${picture} -frames:v 1 a.${extension}`)
    await expectType(made(`a.${extension}`), `image/${subtype}`, [...types, 'video/*', 'audio/*'])
  })

  test.runIf(services['heif-enc'])("a phone's photo is image/heic", async () => {
    await ffmpeg(`${picture} -frames:v 1 photo.png`)
    await run('heif-enc', 'photo.png -o photo.heic')
    for (const type of ['image/heic', 'image/heif']) await expectType(made('photo.heic'), type, [...types, 'video/*'])
  })

  test.each([
    ['a.mp3', 'mpeg'],
    ['-id3v2_version 0 bare.mp3', 'mpeg'],
    ['a.wav', 'wav'],
    ['a.flac', 'flac'],
    ['a.ogg', 'ogg'],
    ['a.opus', 'ogg'],
    ['a.m4a', 'mp4'],
    ['a.m4a', 'x-m4a'],
    ['voice.mp4', 'mp4'],
    ['a.aac', 'aac'],
    ['-write_id3v2 1 tagged.aac', 'aac'],
    ['a.aiff', 'aiff'],
    ['a.wma', 'x-ms-wma'],
    ['voice.webm', 'webm'],
  ])('%s is audio/%s', async (output, subtype) => {
    await ffmpeg(`${sound} ${output}`)
    await expectType(made(output.split(' ').at(-1)), `audio/${subtype}`, ['image/*', 'text/*'])
  })

  test.each([
    ['a.mp4', 'mp4'],
    ['a.m4v', 'mp4'],
    ['a.mov', 'quicktime'],
    ['a.webm', 'webm'],
    ['a.mkv', 'x-matroska'],
    ['a.avi', 'x-msvideo'],
    ['a.wmv', 'x-ms-wmv'],
    ['a.mpg', 'mpeg'],
    ['a.ts', 'mp2t'],
    ['a.ogv', 'ogg'],
    ['a.flv', 'x-flv'],
    ['-c:a aac a.3gp', '3gpp'],
  ])('%s is video/%s', async (output, subtype) => {
    await ffmpeg(`${picture} ${sound} ${output}`)
    await expectType(made(output.split(' ').at(-1)), `video/${subtype}`, ['image/*', 'audio/*'])
  })
})

test.runIf(services.chromium)('what Chromium prints and records passes the type that it gives it', async () => {
  const page = await (await openBrowser({ args: ['--autoplay-policy=no-user-gesture-required'] })).newPage()
  await expectType(await page.pdf(), 'application/pdf', ['image/*', 'text/*'])
  for (const mimeType of ['audio/webm', 'audio/mp4']) {
    const bytes = await page.evaluate(async (mimeType) => {
      const context = new AudioContext()
      const [tone, output] = [context.createOscillator(), context.createMediaStreamDestination()]
      tone.connect(output)
      tone.start()
      const recorder = new MediaRecorder(output.stream, { mimeType })
      const recorded = new Promise((resolve) => recorder.addEventListener('dataavailable', resolve))
      recorder.start()
      while (context.currentTime < 0.5) await new Promise((resolve) => setTimeout(resolve, 50))
      recorder.stop()
      return [...new Uint8Array(await (await recorded).data.arrayBuffer())]
    }, mimeType)
    await expectType(Buffer.from(bytes), mimeType, ['image/*'])
  }
})

describe('text', () => {
  const SVG = '<?xml version="1.0"?>\n<!-- drawn -->\n<svg xmlns="http://www.w3.org/2000/svg"/>'

  test.each([
    ['text/csv', 'a.csv', Buffer.from('name;city\r\nJ\xf6rg;K\xf6ln\r\n', 'latin1')],
    ['text/csv', 'blob', Buffer.from('\ufeffa\tb\r\n', 'utf16le')],
    ['text/csv', 'a.csv', '[id],b\n'],
    ['text/csv', 'a.csv', '<5,5-10\n'],
    ['text/plain', 'a.csv', 'a,b'],
    ['application/json', 'blob', '\ufeff {"a":1}'],
    ['application/xml', 'a.xml', '<?xml version="1.0"?><a/>'],
    ['application/gpx+xml', 'a.gpx', '<?xml version="1.0"?><gpx/>'],
    ['text/markdown', 'a.md', '<p align="center">'],
    ['text/html', 'a.html', '<!doctype html>'],
    ['text/calendar', 'blob', 'BEGIN:VCALENDAR\r\n'],
    ['message/rfc822', 'a.eml', 'From: a@example.test\r\n'],
    ['image/svg+xml', 'blob', SVG],
  ])('passes %s as %s', async (type, name, content) => {
    expect(await (await judge([type]))(content, name)).toBe(type)
  })

  test.each([
    ['image/*', 'a.svg', SVG],
    ['image/*', 'a.png', `GIF89a${SVG}`],
    ['application/*', 'a.xhtml', SVG],
    ['image/svg+xml', 'a.svg', '<html><svg/>'],
    ['text/csv', 'a.csv', '<script>alert(1)</script>'],
    ['text/csv', 'a.csv', 'MZ\0\0'],
    ['application/json', 'a.json', 'a,b'],
  ])('does not pass %s as %s: %j', async (type, name, content) => {
    expect(await (await judge([type]))(content, name)).toBe(415)
  })
})

test.each([
  ['.pdf', "Write 'application/pdf'"],
  ['jpg', "Write 'image/jpeg'"],
  ['image/pgn', 'image/pgn'],
  ['images/*', 'images/*'],
  ['text/csv, image/png', 'text/csv, image/png'],
])('the rule %s, which nothing can pass, fails at boot', (rule, words) => {
  expect(() => parseBody({ uploads: { types: ['image/png', rule] } })).toThrow(words)
})
