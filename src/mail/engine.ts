// Liquid for mail. Nobody sees a mail before it goes, so what a page would leave out in silence is an error here.
import { AssignTag, BlockTag, Context, type Emitter, LayoutTag, type Value } from 'liquidjs'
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
    const names = this.templates.flatMap((each) => (each instanceof Block ? each.block : []))
    const twin = names.find((name, index) => names.indexOf(name) < index)
    if (twin !== undefined) throw new Error(`it has the block "${twin}" twice`)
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

/** LiquidJS lets an assignment pass over an unknown variable, as it does a test. */
class Assign extends AssignTag {
  override *render(context: Context): ReturnType<AssignTag['render']> {
    const { key, value } = this as unknown as { key: string; value: Value } // Both are private.
    Object.assign(context.bottom(), { [key]: yield value.value(context, false) })
  }
}

type Filter = (this: unknown, list: unknown, ...args: unknown[]) => unknown

/** A filter that takes the name of a property, and refuses one that no item has. */
function checkingName(filter: Filter): Filter {
  return function (list, name, ...rest) {
    const steps = typeof name === 'string' && /^[\w.]+$/.test(name) ? name.split('.') : []
    const lacks = (item: unknown) =>
      steps.reduce((held, step) => (held === null ? null : Object(held)[step]), item) === undefined
    if (steps.length > 0 && Array.isArray(list) && list.length > 0 && list.every(lacks))
      throw new Error(`no item has "${name}"`)
    return filter.call(this, list, name, ...rest)
  }
}

function hasGetter(value: unknown, key: string): boolean {
  const parent: object | null = typeof value === 'object' && value !== null ? Object.getPrototypeOf(value) : null
  if (parent === null || parent === Object.prototype) return false
  return Object.getOwnPropertyDescriptor(parent, key)?.get !== undefined || hasGetter(parent, key)
}

/** Otherwise a test would take a class's getter for a variable that was not given. Methods stay out of reach. */
class WithGetters extends Context {
  override readProperty(...[scope, key]: Parameters<Context['readProperty']>): unknown {
    return typeof key === 'string' && hasGetter(scope, key) ? Reflect.get(scope, key) : super.readProperty(scope, key)
  }

  override spawn(...given: Parameters<Context['spawn']>): Context {
    return Object.setPrototypeOf(super.spawn(...given), WithGetters.prototype)
  }
}

export type Render = (file: string, variables: object) => Promise<string>

export function createMailEngine(settings: EngineSettings, isText: boolean): Render {
  const liquid = createLiquid(settings, { isText, isStrict: true })
  liquid.registerTag('block', Block)
  liquid.registerTag('layout', Layout)
  liquid.registerTag('assign', Assign)
  for (const name of ['map', 'sum', 'sort', 'sort_natural', 'group_by'])
    if (!settings.filters[name]) liquid.registerFilter(name, checkingName(liquid.filters[name] as Filter))
  return (file, variables) => liquid.renderFile(file, new WithGetters(variables, liquid.options, {}, { liquid }))
}
