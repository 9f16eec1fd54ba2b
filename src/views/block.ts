// LiquidJS's own block tag makes a generator function at each render. V8 gives every such function a hidden class in its
// old space, which keeps the whole request alive until a full collection. This one does the same work with plain closures.
import { BlockTag, type Context, type Emitter } from 'liquidjs'

/** What `block` is inside a block. Its class is not exported. */
type Parent = object
type Draw = (parent: Parent, emitter: Emitter) => unknown

function* draw(tag: BlockTag, context: Context, parent: Parent, emitter: Emitter): Generator<unknown> {
  const open = context.getRegister<BlockTag[]>('blockStack', [])
  if (open.includes(tag)) throw new Error('block tag cannot be nested')
  open.push(tag)
  context.push(Object.assign(Object.create(null), { block: parent }))
  yield tag.liquid.renderer.renderTemplates(tag.templates, context, emitter)
  context.pop()
  open.pop()
}

function drawer(this: BlockTag, context: Context): Draw {
  const own: Draw = (parent, emitter) => draw(this, context, parent, emitter)
  const overriding = context.getRegister<Record<string, Draw | undefined>>('blocks', {})[this.block]
  if (!overriding) return own
  return (parent, emitter) =>
    overriding(Reflect.construct(parent.constructor, [(inner: Emitter) => own(parent, inner)]), emitter)
}

export class Block extends BlockTag {}
Object.assign(Block.prototype, { getBlockRender: drawer })
