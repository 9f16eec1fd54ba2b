import type { Segment } from './pattern.ts'

/** Stands for every method that has no route of its own. */
export const ANY_METHOD = '*'

/** Stands for a GET that asks to become a WebSocket, so that a page and a socket can share a path. */
export const SOCKET = 'socket'

type ByMethod<T> = Map<string, T>

class Node<T> {
  readonly children = new Map<string, Node<T>>()
  param: Node<T> | undefined
  wildcard: Node<T> | undefined
  readonly routes: ByMethod<T> = new Map()
}

function pick<T>(routes: ByMethod<T>, method: string): T | undefined {
  const exact = routes.get(method)
  if (exact) return exact
  if (method !== 'GET' && method !== 'HEAD' && method !== SOCKET) return routes.get(ANY_METHOD)
  // A socket with no page beside it answers plain requests too, to say what it is.
  return routes.get('GET') ?? routes.get(ANY_METHOD) ?? routes.get(SOCKET)
}

/** Offers each node that fits the path to `choose`, best first, until it takes one. */
function search<T>(
  node: Node<T>,
  segments: readonly string[],
  depth: number,
  method: string,
  choose: (routes: ByMethod<T>, method: string) => T | undefined,
): T | undefined {
  const segment = segments[depth]
  let found: T | undefined
  if (segment === undefined) found = choose(node.routes, method)
  else {
    const child = node.children.get(segment)
    if (child) found = search(child, segments, depth + 1, method, choose)
    if (!found && node.param && segment !== '') found = search(node.param, segments, depth + 1, method, choose)
  }
  return found ?? (node.wildcard && choose(node.wildcard.routes, method))
}

/** Routes by path segment, so the cost of a match follows the path's depth and not the number of routes. */
export class RouteTree<T> {
  readonly #root = new Node<T>()
  readonly #literal = new Map<string, ByMethod<T>>()

  /** Adds a route, replacing one with the same method and shape. */
  set(method: string, pattern: readonly Segment[], route: T): void {
    let node = this.#root
    let literal: string | undefined = ''
    for (const segment of pattern) {
      const next: Node<T> =
        (segment.kind === 'static' ? node.children.get(segment.text) : node[segment.kind]) ?? new Node()
      if (segment.kind === 'static') node.children.set(segment.text, next)
      else node[segment.kind] = next
      node = next
      literal =
        literal !== undefined && segment.kind === 'static'
          ? `${literal}/${encodeURIComponent(segment.text)}`
          : undefined
    }
    node.routes.set(method, route)
    if (literal !== undefined) this.#literal.set(literal || '/', node.routes)
  }

  /** A short cut for paths without parameters, which needs no splitting. A miss decides nothing. */
  findLiteral(method: string, path: string): T | undefined {
    const routes = this.#literal.get(path)
    return routes && pick(routes, method)
  }

  /** Static beats parameter beats wildcard, segment by segment, with backtracking. */
  find(method: string, segments: readonly string[]): T | undefined {
    return search(this.#root, segments, 0, method, pick)
  }

  /** The methods that have a route for this path. */
  methodsFor(segments: readonly string[]): string[] {
    const methods = new Set<string>()
    search(this.#root, segments, 0, ANY_METHOD, (routes) => {
      for (const method of routes.keys()) methods.add(method === SOCKET ? 'GET' : method)
      return undefined
    })
    if (methods.has('GET')) methods.add('HEAD')
    return [...methods].sort()
  }
}
