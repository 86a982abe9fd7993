import { METHOD, Request } from '../wire/protocol.js';

type Send = (type: Request, key: string, value?: unknown) => unknown;

/** Stands for an object in the worker. Properties that are symbols are those of `local`. */
export function proxyOf(local: object, send: Send): object {
  const methods = new Map<string, (...args: unknown[]) => unknown>();
  return new Proxy(local, {
    get(target, key) {
      // Returning the proxy from an async function asks for `then`, which is no use of it.
      if (typeof key === 'symbol' || key === 'then') return Reflect.get(target, key) as unknown;
      let method = methods.get(key);
      if (!method) {
        const value = send(Request.Get, key);
        if (value !== METHOD) return value;
        methods.set(key, (method = (...args) => send(Request.Call, key, args)));
      }
      return method;
    },
    set(target, key, value) {
      if (typeof key === 'symbol') return Reflect.set(target, key, value);
      send(Request.Set, key, value);
      methods.delete(key);
      return true;
    },
  });
}
