import { type Failure, json, type Req, view } from 'kilonova'

function page(title: string, advice: string) {
  return (req: Req, { message = advice }: Failure) => {
    const init = { headers: { vary: 'Accept' } }
    return req.wantsHtml ? view('error', { title, message }, init) : json({ error: title, message }, init)
  }
}

export const errors = {
  forbidden: page('Forbidden', 'Only its author can change a post.'),
  notFound: page('Not found', 'There is nothing at this address.'),
  refused: page('That did not work', 'Please go back and try again.'),
  crashed: page('Something went wrong', 'The fault is ours. Please try again.'),
}
