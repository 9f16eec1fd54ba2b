export interface Finding {
  readonly rule: string
  /** A route, a group, a setting, or a file and line. */
  readonly place: string
  readonly problem: string
  readonly remedy: string
  /** The reason that it was accepted for, if it was. */
  readonly accepted?: string | undefined
}
