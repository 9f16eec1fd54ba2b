import { controller, view } from 'kilonova'

export const homeController = controller('home', {
  index: () => view({ name: 'APP_NAME' }),
})
