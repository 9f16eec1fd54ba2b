/**
 * A subclass's `new` puts its private fields on the object that it is given. They show in no comparison or log, and cost
 * a fraction of an entry in a WeakMap.
 */
export class Adopting {
  constructor(target: object) {
    // biome-ignore lint/correctness/noConstructorReturn: that is the class's purpose.
    return target
  }
}
