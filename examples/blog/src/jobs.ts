import { from } from 'kilonova/data'
import { createJobs, job } from 'kilonova/jobs'
import { frontPage } from './channels.ts'
import { repo } from './repo.ts'
import { Post, User } from './schemas.ts'

/** It does nothing if the post has since been published, deleted or given another time, so it is safe to repeat. */
export const publishDraft = job('publish-draft', async ({ id, at }: { id: number; at: string }) => {
  // The app lists these jobs, so it is loaded only when one runs.
  const { pubsub } = (await import('./app.ts')).default
  const due = from(Post).where({ id, status: 'draft', publish_at: new Date(at) })
  const changes = { status: 'published', published_at: new Date(), publish_at: null } as const
  for (const { title, user_id } of await repo.updateAll(due, changes, { returning: true })) {
    const author = await repo.get(User, user_id)
    await pubsub.broadcast(frontPage, 'published', { id, title, author: author?.username ?? '' })
  }
})

export const jobs = createJobs({ repo, jobs: [publishDraft] })
