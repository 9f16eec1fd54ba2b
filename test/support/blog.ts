import { onTestFinished } from 'vitest'
import { listening, node } from './process.ts'
import { services } from './services.ts'

/** The blog as `npm start` runs it, on a free port. */
export const startBlog = (env) =>
  listening(node(['--import', 'tsx', 'examples/blog/src/dev.ts'], { env: { PORT: '0', ...env } }))

/** Headless Chromium, closed when the test ends. `keepsPages` turns on the back/forward cache, as users have it. */
export async function openBrowser({ args = [], keepsPages = false } = {}) {
  const { chromium } = await import('playwright-core')
  const browser = await chromium.launch({
    executablePath: services.chromium,
    args: ['--disable-quic', ...args],
    ignoreDefaultArgs: keepsPages ? ['--disable-back-forward-cache'] : [],
  })
  onTestFinished(() => browser.close())
  return browser
}

/** Fills a form by its labels, presses its button, and gives the response. */
export async function submit(page, button, fields = {}) {
  for (const [label, value] of Object.entries(fields)) {
    const input = page.getByLabel(label)
    await (typeof value === 'string' ? input.fill(value) : input.setInputFiles(value))
  }
  const [response] = await Promise.all([page.waitForNavigation(), page.getByRole('button', { name: button }).click()])
  return response
}

export const PASSWORD = 'correct horse battery'

/** A new visitor, with cookies of their own, who has registered. */
export async function registered(browser, url, name) {
  const page = await (await browser.newContext()).newPage()
  await page.goto(`${url}/register`)
  await submit(page, 'Register', { Username: name, Password: PASSWORD })
  return page
}
