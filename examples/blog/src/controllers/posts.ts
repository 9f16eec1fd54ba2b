import { controller, type Req, redirect, status, view } from 'kilonova'
import { addComment, findPost, publishPost, savePost, visibleTo } from '../posts.ts'
import { repo } from '../repo.ts'
import { Cover, Post, type User } from '../schemas.ts'
import { ownPost } from '../security.ts'

type Id = { id: string }

async function done(req: Req, notice: string, path: string) {
  const session = await req.session()
  session.flash('notice', notice)
  return redirect(path)
}

async function save(req: Req<object, User>, post: Partial<Post>) {
  const result = await savePost(
    req,
    post,
    req.body,
    req.files.find((file) => file.field === 'cover'),
  )
  if (result.ok) return done(req, 'Saved.', `/posts/${result.value.id}`)
  const { values, errors } = result.error
  return view('posts/form', { post: { ...values, tags: Object(req.body).tags }, errors }, { status: 422 })
}

export const posts = controller('posts', {
  async index(req: Req<object, User | undefined>) {
    const { rows, next } = await repo.paginateByCursor(visibleTo(req.auth).orderBy('id', 'desc'), {
      after: req.query.after,
    })
    return view({ posts: rows, next, older: req.query.after })
  },

  async show(req: Req<Id, User | undefined>) {
    const post = await findPost(req.params.id, req.auth)
    return post ? view({ post }) : status(404)
  },

  async cover(req: Req<Id, User | undefined>) {
    const cover = (await repo.get(visibleTo(req.auth), req.params.id)) && (await repo.get(Cover, req.params.id))
    return cover ? status(200, { body: cover.content, headers: { 'content-type': cover.type } }) : status(404)
  },

  new: () => view('posts/form'),

  create: (req: Req<object, User>) => save(req, { user_id: req.auth.id }),

  edit: ownPost((_req, post) =>
    view('posts/form', {
      post: {
        ...post,
        publish_at: post.publish_at?.toISOString().slice(0, 16),
        tags: post.tags.map((tag) => tag.name).join(', '),
      },
    }),
  ),

  update: ownPost(save),

  publish: ownPost(async (req, post) =>
    done(req, (await publishPost(req, post)).ok ? 'Published.' : 'Only a draft can be published.', `/posts/${post.id}`),
  ),

  delete: ownPost(async (req, post) => {
    await repo.delete(Post, post)
    return done(req, 'Deleted.', '/')
  }),

  async comment(req: Req<Id, User>) {
    const post = await findPost(req.params.id, req.auth)
    if (!post) return status(404)
    const result = await addComment(req, post, req.body)
    if (result.ok) return redirect(`/posts/${post.id}#comments`)
    return view('posts/show', { post, comment: result.error.values, errors: result.error.errors }, { status: 422 })
  },
})
