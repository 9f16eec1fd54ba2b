import { createServer } from 'node:http'
import { WebSocket, WebSocketServer } from 'ws'
import { host, newPost, port, ready } from '../../lib/workload.js'

const server = createServer((_req, res) => {
  const message = JSON.stringify(newPost(1))
  for (const client of sockets.clients) if (client.readyState === WebSocket.OPEN) client.send(message)
  res.writeHead(204).end()
})
const sockets = new WebSocketServer({ server }).on('connection', (socket) => socket.on('error', () => {}))
server.listen(port, host, ready)
