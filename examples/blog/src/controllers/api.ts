import { controller, json, type Req, status } from 'kilonova'
import type { Changeset } from 'kilonova/data'
import type { z } from 'zod'
import type { ImportInput, PageQuery } from '../api-schemas.ts'
import { addComment, findPost, importPosts, publishPost, savePost, visibleTo } from '../posts.ts'
import { repo } from '../repo.ts'
import { Post, type User } from '../schemas.ts'
import { ownPost } from '../security.ts'

type Id = { id: string }

const invalid = (errors: Changeset['errors']) => json({ errors }, { status: 422 })

export const api = controller('api', {
  async index(req: Req<object, User | undefined, unknown, z.output<typeof PageQuery>>) {
    const { rows, ...paging } = await repo.paginate(visibleTo(req.auth).orderBy('id', 'desc'), req.query)
    return json({ posts: rows, ...paging })
  },

  async show(req: Req<Id, User | undefined>) {
    const post = await findPost(req.params.id, req.auth)
    return post ? json(post) : status(404)
  },

  async create(req: Req<object, User>) {
    const result = await savePost(req, { user_id: req.auth.id }, req.body)
    return result.ok ? json(result.value) : invalid(result.error.errors)
  },

  update: ownPost(async (req, post) => {
    const result = await savePost(req, post, req.body)
    return result.ok ? json(result.value) : invalid(result.error.errors)
  }),

  delete: ownPost(async (_req, post) => status((await repo.delete(Post, post)).ok ? 204 : 404)),

  publish: ownPost(async (req, post) => {
    const result = await publishPost(req, post)
    return result.ok ? json(result.value.post, { status: 200 }) : invalid({ status: ['must be a draft'] })
  }),

  async comment(req: Req<Id, User>) {
    const post = await findPost(req.params.id, req.auth)
    if (!post) return status(404)
    const result = await addComment(req, post, req.body)
    return result.ok ? json(result.value) : invalid(result.error.errors)
  },

  async import(req: Req<object, User, z.output<typeof ImportInput>>) {
    const result = await importPosts(req.auth, req.body.posts)
    if (result.ok) return json({ imported: result.imported, skipped: result.skipped })
    return invalid(
      Object.fromEntries(
        Object.entries(result.errors).map(([name, errors]) => [`posts.${result.index}.${name}`, errors]),
      ),
    )
  },
})
