import { checkOptions } from '../base/options.ts'
import { type BuiltInReply, genuine } from '../http/replies/reply.ts'

export interface OpenApiOptions {
  title: string
  version: string
  description?: string
  servers?: readonly { url: string; description?: string }[]
  /** As in OpenAPI. Routes behind a security function are marked as taking any one of them. */
  securitySchemes?: Readonly<Record<string, object>>
}

export interface OpenApiReply extends BuiltInReply<'openapi'> {
  readonly options: OpenApiOptions
}

/** Only the app knows all the routes, so this action leaves the work to a reply handler of the app's. */
export function openApiAction(options: OpenApiOptions): () => OpenApiReply {
  checkOptions('r.openApi()', options, ['title', 'version', 'description', 'servers', 'securitySchemes'])
  return () => ({ type: 'openapi', options, [genuine]: true })
}
