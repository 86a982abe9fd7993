import { badArgument } from '../../errors/checks.js';
import { defineHidden } from '../../errors/classes.js';
import type { Signature } from '../wire/format.js';
import { labelOf, Presence, Request, type Path } from '../wire/protocol.js';
import { sign } from '../wire/references.js';

/** Makes a request about the module or a handle, or about what `path` leads to from there. */
export type Send = (type: Request, path: Path, value?: unknown) => unknown;

/** What reading a property gives if it is a function, which is then called by its name. */
export class Method {
  readonly signature: Signature;

  constructor(signature: Signature) {
    this.signature = signature;
  }
}

type Properties = Record<string | symbol, unknown>;

/** Stands for an object in the worker. Properties that are symbols are those of `local`. */
export function objectProxy(local: object, send: Send): object {
  return proxyOf(local, send, [], () => false);
}

/** Stands for a function or a class in the worker. */
export function functionProxy(send: Send, path: Path, signature: Signature): object {
  function local(...args: unknown[]): unknown {
    const type = new.target as unknown;
    if (type === undefined) return send(Request.Call, path, args);
    if (type === proxy) return send(Request.Construct, path, args);
    throw badArgument(
      `${signature.name || labelOf(path)} is in the worker, and cannot be extended here.`,
    );
  }
  defineHidden(local, Symbol.hasInstance, (value: unknown) =>
    isProxy(value) ? send(Request.HasInstance, path, value) : false,
  );
  // `call`, `bind` and the like must work on the stand-in, for it to be usable as any function is.
  const overrides = signature.overrides.split(',');
  const isLocal = (key: string): boolean => key in local && !overrides.includes(key);
  const proxy = proxyOf(sign(local, signature), send, path, isLocal);
  return proxy;
}

const proxies = new WeakSet<object>();

function isProxy(value: unknown): boolean {
  return typeof value === 'object' && proxies.has(value as object);
}

function proxyOf(local: object, send: Send, path: Path, isOwn: (key: string) => boolean): object {
  const methods = new Map<string | symbol, object>();
  // Returning the proxy from an async function asks for `then`, which is no use of it.
  const isLocal = (key: string | symbol): boolean =>
    typeof key === 'symbol' || key === 'then' || isOwn(key);
  const ask = (type: Request, key: string | symbol, value?: unknown): unknown =>
    send(type, [...path, key as string], value);
  const change = (type: Request, key: string | symbol, value?: unknown): boolean => {
    methods.delete(key);
    return ask(type, key, value) as boolean;
  };

  const proxy = new Proxy(local as Properties, {
    get(target, key) {
      let method = methods.get(key);
      if (method) return method;
      if (isLocal(key)) return target[key];
      const value = ask(Request.Get, key);
      if (!(value instanceof Method)) return value;
      methods.set(key, (method = functionProxy(send, [...path, key as string], value.signature)));
      return method;
    },
    set: (target, key, value) =>
      isLocal(key) ? Reflect.set(target, key, value) : change(Request.Set, key, value),
    deleteProperty: (target, key) =>
      isLocal(key) ? Reflect.deleteProperty(target, key) : change(Request.Delete, key),
    has: (target, key) =>
      isLocal(key) ? key in target : ask(Request.Has, key) !== Presence.Absent,
    ownKeys: (target) => [
      ...(send(Request.Keys, path) as string[]).filter((key) => !isLocal(key)),
      ...Reflect.ownKeys(target).filter(isLocal),
    ],
    getOwnPropertyDescriptor(target, key): PropertyDescriptor | undefined {
      if (isLocal(key)) return Reflect.getOwnPropertyDescriptor(target, key);
      const presence = ask(Request.Has, key) as Presence;
      if (presence < Presence.Hidden) return undefined;
      // An accessor, so that `Object.keys` fetches no value.
      return {
        get: () => proxy[key],
        set: (value: unknown) => void (proxy[key] = value),
        enumerable: presence === Presence.Enumerable,
        configurable: true,
      };
    },
    // Neither would reach the worker.
    defineProperty: (target, key, descriptor) =>
      isLocal(key) && Reflect.defineProperty(target, key, descriptor),
    preventExtensions: () => false,
  });
  proxies.add(proxy);
  return proxy;
}
