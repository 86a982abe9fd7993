import { checkFunction, isObject } from '../../errors/checks.js';
import { plain } from '../../errors/text.js';
import { isEnumerable } from '../wire/kinds.js';
import { MODULE, Presence, Request } from '../wire/protocol.js';
import type { Call } from './call.js';
import { Loop } from './iteration.js';
import type { Module } from './module.js';
import type { Store } from './store.js';

type Properties = Record<string, unknown>;
type Callable = (...args: unknown[]) => unknown;

/** Does to the module, or to the object behind a handle, what the caller did to its proxy. */
export function operate(
  call: Call,
  target: number,
  value: unknown,
  module: Module,
  store: Store,
): unknown {
  const { type, path } = call;
  const kept = (call.target = target === MODULE ? undefined : store.get(target));
  const key = path[path.length - 1];
  if (!kept && key === undefined) return module.keys();
  if (!kept && type === Request.Has && path.length === 1) return module.presenceOf(key as string);

  // A handle to a function has no path to it.
  let holder = (key === undefined ? kept?.receiver : kept?.value) as Properties;
  if (!kept) holder = module.holderOf(path[0] as string);
  for (let step = 0; step < path.length - 1; step++)
    holder = holder[path[step] as string] as Properties;

  if (type === Request.Has) return presenceIn(holder, key as string);
  if (type === Request.Fields) return primitivesOf(holder, value as string[]);
  if (type === Request.Delete) return delete holder[key as string];
  if (type === Request.Set) {
    holder[key as string] = value;
    return true;
  }

  const member = key === undefined ? kept?.value : holder[key];
  if (type === Request.Get) return (call.property = { holder, member }).member;
  if (type === Request.Keys) return Object.getOwnPropertyNames(member);
  if (type === Request.Iterate) return new Loop(member as object);

  if (typeof member !== 'function') checkFunction(`"${plain(call.label)}"`, member);
  const callable = member as Callable;
  const args = value as unknown[];
  if (type === Request.Call) return Reflect.apply(callable, holder, args);
  if (type === Request.HasInstance) return value instanceof callable;
  if (type === Request.Construct)
    return store.handleTo(Reflect.construct(callable, args) as object);
  const { signal } = (call.controller = new AbortController());
  return store.acquire(call.label, (scope) => callable.call(holder, scope, ...args), signal);
}

function primitivesOf(holder: Properties, keys: string[]): Map<string, unknown> {
  const fields = new Map<string, unknown>();
  for (const key of keys) {
    try {
      const value = holder[key];
      if (!isObject(value) && typeof value !== 'symbol') fields.set(key, value);
    } catch {
      // Nobody has asked for this getter, and the copy keeps what it gave last.
    }
  }
  return fields;
}

function presenceIn(holder: object, key: string): Presence {
  if (!Object.hasOwn(holder, key)) return key in holder ? Presence.Inherited : Presence.Absent;
  return isEnumerable(holder, key) ? Presence.Enumerable : Presence.Hidden;
}
