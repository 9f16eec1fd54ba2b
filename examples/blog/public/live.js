// Shows new posts and comments as they happen. Text from the server is only ever set as text.
const list = document.querySelector('[data-live]')

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties)
  made.append(...children)
  return made
}

const topics = {
  joined: () => list.classList.add('connected'),
  comment: ({ author, body }) =>
    list.append(
      element(
        'div',
        { className: 'card' },
        element('p', { className: 'meta' }, author),
        element('p', { className: 'prose' }, body),
      ),
    ),
  published: ({ id, title, author }) =>
    list.prepend(
      element(
        'article',
        { className: 'card' },
        element('h2', {}, element('a', { href: `/posts/${id}` }, title)),
        element('p', { className: 'meta' }, `${author} · just now`),
      ),
    ),
}

function connect() {
  const socket = new WebSocket(location.origin.replace('http', 'ws') + list.dataset.live)
  socket.onmessage = ({ data }) => {
    const { topic, payload } = JSON.parse(data)
    topics[topic]?.(payload)
  }
  socket.onclose = ({ code }) => {
    list.classList.remove('connected')
    if (code !== 4404) setTimeout(connect, 1000 + Math.random() * 4000)
  }
}

if (list) connect()
