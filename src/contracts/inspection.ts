/** Set by the commands that load an app and do not start it. They need none of the settings that only running does. */
export const inspection = { now: false }
