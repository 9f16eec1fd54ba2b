import { readFile } from 'node:fs/promises'
import type { PubSub, UploadedFile } from 'kilonova'
import { cast, change, field, from, multi, or } from 'kilonova/data'
import { frontPage, postPage } from './channels.ts'
import { jobs, publishDraft } from './jobs.ts'
import { mailer } from './mail.ts'
import { repo } from './repo.ts'
import { Comment, Cover, Post, Tag, User } from './schemas.ts'

const withDetails = from(Post).preload({
  author: (users) => users.select('id', 'username'),
  tags: (tags) => tags.orderBy('name'),
  cover: (covers) => covers.select('type'),
})

/** Who is acting, and where to tell others of it. A request behind `requireUser` or `requireToken` is one. */
export interface Actor {
  auth: User
  pubsub: PubSub
}

/** Inside a transaction, this waits for the commit. */
function announce({ auth, pubsub }: Actor, { id, title }: Post) {
  return pubsub.broadcast(frontPage, 'published', { id, title, author: auth.username })
}

/** Published posts, and the reader's own. */
export function visibleTo(reader: User | undefined) {
  return withDetails.where(reader ? or({ status: 'published' }, { user_id: reader.id }) : { status: 'published' })
}

export function findPost(id: string, reader: User | undefined) {
  return repo.get(visibleTo(reader).preload({ comments: { author: (users) => users.select('id', 'username') } }), id)
}

/** `user_id` is not among the fields, so no client can choose a post's author. */
export function postChanges(post: Partial<Post>, params: unknown, more: readonly 'publish_at'[] = []) {
  const changes = cast(Post, post, params, ['title', 'body', 'status', ...more])
    .required(['title', 'body', 'status'])
    .length('title', { min: 3, max: 200 })
  return changes.getChange('status') === 'published' ? changes.putChange('published_at', new Date()) : changes
}

const COVER_TYPES = ['image/png', 'image/jpeg', 'image/gif', 'image/webp']

/** Saves a new or an existing post with its tags and cover, or nothing at all. */
export async function savePost(actor: Actor, post: Partial<Post>, params: unknown, cover?: UploadedFile) {
  const form = cast({ tags: field.array(field.text()) }, {}, params, ['tags'])
  // JSON sends a list, and the site's form one text with commas.
  const names = form
    .getChange('tags')
    ?.flatMap((text) => text.split(','))
    .map((name) => name.trim().toLowerCase())
    .filter(Boolean)
    .sort()
  let changes = postChanges(post, params, ['publish_at'])
  if (!form.valid || names?.some((name, index) => index >= 10 || name.length > 40))
    changes = changes.addError('tags', 'must be at most 10 short names')
  if (cover && !COVER_TYPES.includes(cover.type))
    changes = changes.addError('cover', 'must be a PNG, JPEG, GIF or WebP image')
  if (cover && cover.size > 5_000_000) changes = changes.addError('cover', 'must be at most 5 MB')
  if (!changes.valid) return { ok: false, error: changes } as const

  const content = cover && (await readFile(cover.path))
  const result = await repo.transaction(async () => {
    const tagged = names ? changes.putAssoc('tags', await tagsNamed(names)) : changes
    const saved = await (post.id === undefined ? repo.insert(tagged) : repo.update(tagged))
    if (!saved.ok) return repo.rollback(saved.error)
    if (cover) {
      const image = change(Cover, {}, { post_id: saved.value.id, type: cover.type, content })
      await repo.insert(image, { onConflict: { target: 'post_id', action: 'replaceAll' } })
    }
    if (changes.getChange('status') === 'published') await announce(actor, saved.value)
    const at = changes.getChange('publish_at')
    if (at) await jobs.enqueue(publishDraft, { id: saved.value.id, at: at.toISOString() }, { runAt: at })
    return saved.value
  })
  return result.ok ? result : ({ ok: false, error: result.error as typeof changes } as const)
}

async function tagsNamed(names: string[]) {
  await repo.insertAll(
    Tag,
    names.map((name) => ({ name })),
    { onConflict: { target: 'name', action: 'nothing' } },
  )
  return repo.all(from(Tag).where('name', 'in', names))
}

/** The row lock makes the second of two simultaneous requests see that the post is no longer a draft. */
export function publishPost(actor: Actor, { id }: Post) {
  return repo.multi(
    multi()
      .run('draft', async () => {
        const draft = await repo.get(from(Post).where({ status: 'draft' }).lock(), id)
        return draft ? { ok: true, value: draft } : { ok: false, error: 'not a draft' }
      })
      .update('post', ({ draft }) => change(Post, draft, { status: 'published', published_at: new Date() }))
      .run('announce', ({ post }) => announce(actor, post)),
  )
}

/** Imports all the posts or none. One whose `source`, or else title, the author has imported before is skipped. */
export async function importPosts(author: User, items: unknown[]) {
  const rows = []
  for (const [index, item] of items.entries()) {
    const post = postChanges({ user_id: author.id }, item).apply()
    const origin = cast(Post, {}, item, ['source'])
    if (!post.ok || !origin.valid)
      return { ok: false, index, errors: { ...origin.errors, ...(post.ok ? {} : post.error.errors) } } as const
    rows.push({ ...post.value, user_id: author.id, source: origin.getChange('source') ?? post.value.title })
  }
  const imported = await repo.insertAll(Post, rows, {
    onConflict: { target: ['user_id', 'source'], action: 'nothing' },
  })
  return { ok: true, imported, skipped: rows.length - imported } as const
}

async function tellAuthor(post: Post, { username }: User, body: string) {
  const author = await repo.get(User, post.user_id)
  if (!author?.email) return
  await mailer?.sendLater({
    to: { name: author.username, address: author.email },
    subject: `${username} commented on “${post.title}”`,
    template: 'mail/comment',
    variables: { username, body, title: post.title, path: `/posts/${post.id}#comments` },
  })
}

export async function addComment({ auth, pubsub }: Actor, post: Post, params: unknown) {
  const changes = cast(Comment, { post_id: post.id, user_id: auth.id }, params, ['body'])
  const checked = changes.required(['body']).length('body', { max: 2000 })
  // The mail is stored with the comment, so there is never one without the other.
  const saved = await repo.transaction(async () => {
    const comment = await repo.insert(checked)
    if (comment.ok && post.user_id !== auth.id) await tellAuthor(post, auth, comment.value.body)
    return comment
  })
  const result = saved.ok ? saved : ({ ok: false, error: saved.error as typeof checked } as const)
  // Not awaited: the comment is saved even if the back end is down.
  if (result.ok) void pubsub.broadcast(postPage(post.id), 'comment', { author: auth.username, body: result.value.body })
  return result
}
