import { field, type Row, schema, timestamps } from 'kilonova/data'

export const User = schema('users', {
  id: field.id(),
  email: field.string().unique(),
  password: field.string().virtual().redacted(),
  password_hash: field.string().redacted(),
  ...timestamps(),
})

export type User = Row<typeof User>
