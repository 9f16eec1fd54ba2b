const LAST_TIME = 8.64e15

/** PostgreSQL's `infinity` or `-infinity`: the last or the first Date, which keeps that word as its text. */
export class Endless extends Date {
  constructor(word: 'infinity' | '-infinity') {
    super(word === 'infinity' ? LAST_TIME : -LAST_TIME)
  }

  override toISOString(): string {
    const time = this.getTime()
    return time === LAST_TIME ? 'infinity' : time === -LAST_TIME ? '-infinity' : super.toISOString()
  }

  override toString(): string {
    return this.toISOString()
  }
}
