// `node --import kilonova/harden/preload app.js`: the guards are in place before any dependency is loaded.
import { hardenFromProject } from './from-project.ts'

hardenFromProject()
