// Liquid for mail. Nobody sees a mail before it goes, so what a page would leave out in silence is an error here.
import { BlockTag, type Context, type Emitter, LayoutTag, type Liquid } from 'liquidjs'
import { createLiquid, type EngineSettings } from '../views/engine.ts'

type Blocks = Record<string, (parent: unknown, emitter: Pick<Emitter, 'write'>) => unknown>

const shownIn = (context: Context) => context.getRegister<Set<string>>('shownBlocks', new Set())

/** LiquidJS's number for the pass in which a template's blocks are only collected. */
const COLLECTING = 1

class Block extends BlockTag {
  override *render(context: Context, emitter: Emitter): ReturnType<BlockTag['render']> {
    if (context.getRegister('blockMode') !== COLLECTING) shownIn(context).add(this.block)
    yield* super.render(context, emitter)
  }
}

class Layout extends LayoutTag {
  override *render(context: Context, emitter: Emitter): ReturnType<LayoutTag['render']> {
    const result = yield* super.render(context, emitter)
    for (const [name, draw] of Object.entries(context.getRegister<Blocks>('blocks', {}))) {
      if (shownIn(context).has(name)) continue
      if (name) throw new Error(`its layout has no block "${name}"`)
      let loose = ''
      yield draw(undefined, { write: (text) => (loose += text) })
      if (loose.trim()) throw new Error('its layout has no {% block %} for what stands outside its blocks')
    }
    return result
  }
}

export function createMailEngine(settings: EngineSettings, isText: boolean): Liquid {
  const liquid = createLiquid(settings, { isText, isStrict: true })
  liquid.registerTag('block', Block)
  liquid.registerTag('layout', Layout)
  return liquid
}
