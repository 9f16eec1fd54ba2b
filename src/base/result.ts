/** An outcome that users can cause. Test `ok`: the object itself is always truthy. */
export type Result<Value, Failure = unknown> =
  { readonly ok: true; readonly value: Value } | { readonly ok: false; readonly error: Failure }
