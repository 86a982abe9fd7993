import { builtin } from './builtin.js';

/** Runs a function with the `AsyncLocalStorage` stores of the place where it was captured. */
export type Context = (action: () => void) => void;

interface AsyncHooks {
  readonly AsyncResource: new (type: string) => { runInAsyncScope: Context };
}

const hooks = /* @__PURE__ */ builtin('node:async_hooks') as AsyncHooks | undefined;

export function captureContext(): Context {
  const resource = hooks && new hooks.AsyncResource('Tenure');
  return (action) => (resource ? resource.runInAsyncScope(action) : action());
}
