import { AsyncLazy, LazyMap, Pool, Scope } from 'tenure';

/** A resource whose values are numbered from 1, and know when they have been released. */
export function numbered(during) {
  const values = [];
  const resource = (scope, key) => {
    const value = { id: values.length + 1, key, scope, releases: 0 };
    values.push(value);
    value[Symbol.asyncDispose] = async () => void value.releases++;
    const pending = during?.(scope, value);
    return pending?.then ? pending.then(() => value) : value;
  };
  return { resource, values, releases: () => values.map(({ releases }) => releases) };
}

const face = (owner, lease, invalidate) => ({ owner, lease, invalidate });

/** The three owners, each named "db", behind the same two verbs. */
export const FACES = Object.entries({
  AsyncLazy(resource, options) {
    const lazy = new AsyncLazy(resource, { name: 'db', ...options });
    return face(lazy, lazy.lease, (value) => lazy.invalidate(value));
  },
  LazyMap(resource, options) {
    const map = new LazyMap(resource, { name: 'db', ...options });
    return face(
      map,
      (scope) => map.lease(scope, 'key'),
      (value) => map.invalidate('key', value),
    );
  },
  Pool(resource, options) {
    const pool = new Pool(resource, { name: 'db', ...options });
    return face(pool, pool.lease, (value) => pool.invalidate(value));
  },
});

/** Opens a scope and asks for a lease, without waiting for it. */
export function borrow(lease, name = 'borrower', key) {
  const scope = new Scope({ name });
  const value = lease(scope, key);
  value.catch(() => {});
  return { scope, value, end: () => scope.disposeAsync() };
}

/** Takes a lease, ends it, and gives the value. */
export const visit = (lease, key) => Scope.run((scope) => lease(scope, key));

/** Lets time pass with no timer run, as when a process is frozen. */
export function freezeFor(vi, ms) {
  const later = Date.now() + ms;
  vi.spyOn(Date, 'now').mockImplementation(() => later);
}
