import { expect, test } from 'vitest'
import { complete, root } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'

const PROGRAM = `import('${root}dist/cli/env-file.js').then(({ loadEnvFile }) => {
  loadEnvFile()
  console.log(JSON.stringify(Object.fromEntries(Object.entries(process.env).filter(([name]) => /^[A-Z]$/.test(name)))))
})`
const load = (text) => complete('node', ['-e', PROGRAM], { cwd: folderWith({ '.env': text }) })

test('each line is read as it was meant', async () => {
  const lines = [
    '  # an indented comment',
    'A=pa#ss',
    'B = 2 # a comment',
    '\texport C="say \\"hi\\" # there" # a comment',
    "D='two",
    "# lines\\n'",
    'E="a\\nb"',
    'F="C:\\data\\"',
    'G=#fff',
    'H= # none',
    "I=it's a=b",
    'J=""',
  ]
  expect(JSON.parse((await load(lines.join('\r\n'))).output)).toEqual({
    A: 'pa#ss',
    B: '2',
    C: 'say "hi" # there',
    D: 'two\n# lines\\n',
    E: 'a\nb',
    F: 'C:\\data\\',
    G: '#fff',
    H: '',
    I: "it's a=b",
    J: '',
  })
})

test('a line that sets nothing is reported by its number alone, and the next is read', async () => {
  const { stdout, output } = await load('A=1\nhunter2\nB=2\n')
  expect([JSON.parse(stdout), output]).toEqual([{ A: '1', B: '2' }, expect.stringContaining('line 2')])
  expect(output).not.toContain('hunter2')
})

test.each(['A=1\nB="open\nC="3"', 'A=1\nB="closed" and more'])(
  'quotes that do not fit are refused with their line: %j',
  async (text) => {
    expect(await load(text)).toMatchObject({ code: 1, output: expect.stringContaining('.env, line 2') })
  },
)

test("a folder of that name, such as Python's, is passed over", async () => {
  expect(await complete('node', ['-e', PROGRAM], { cwd: folderWith({ '.env/pyvenv.cfg': '' }) })).toMatchObject({
    code: 0,
    output: '{}\n',
  })
})
