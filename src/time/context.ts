import { builtin, ifPossible } from '../platform.js';

/** Runs a function with the `AsyncLocalStorage` stores of the place where it was captured. */
export type Context = (action: () => void) => void;

interface AsyncHooks {
  readonly AsyncResource: new (type: string) => { runInAsyncScope: Context };
}

const Resource = /* @__PURE__ */ ifPossible(() => {
  const { AsyncResource } = builtin('node:async_hooks') as AsyncHooks;
  new AsyncResource('Tenure').runInAsyncScope(() => {});
  return AsyncResource;
});

export function captureContext(): Context {
  const resource = Resource && new Resource('Tenure');
  return (action) => (resource ? resource.runInAsyncScope(action) : action());
}
