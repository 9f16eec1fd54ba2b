import { channel } from 'kilonova'

export const frontPage = channel<{ published: { id: number; title: string; author: string } }>('posts')

export const postPage = (id: number) => channel<{ comment: { author: string; body: string } }>(`posts:${id}`)
