// A Worker with lenders at the module's level. `/<route>/<name>` does something to one of them.

import { AsyncLazy, backoff, LazyMap, Pool, Scope, Semaphore, sleep } from 'tenure';

const never = () => new Promise(() => {});
const codeOf = (promise) => promise.catch((error) => error.code ?? error.message);

const log = [];
const onError = (error) => log.push(`error ${error.message}`);
const isLogged = async (line) => {
  while (!log.includes(line)) await sleep(5);
};

let openings = 0;
/** A resource that gives the number of its opening. The first runs `first` too. */
const numbered = (first) => async (scope) => {
  const number = ++openings;
  scope.defer(() => log.push(`released ${number}`));
  if (number === 1) await first(scope);
  return number;
};
const stalls = numbered(() => (log.push('stuck'), never()));
const fails = numbered(() => (log.push('stuck'), Promise.reject(new Error('refused'))));
const stallsInRollback = numbered((scope) => {
  scope.defer(() => (log.push('stuck'), never()));
  throw new Error('refused');
});
const stallsInRelease = numbered((scope) => scope.defer(never));

const stallsWhenStale = numbered(async (scope) => {
  source.invalidate(await source.lease(scope));
  scope.defer(() => (log.push('stuck'), never()));
});
const source = new Pool(() => ({}), { max: 1 });
const leasesSource = numbered(async (scope) => {
  await source.lease(scope);
  scope.defer(never);
});

const stallsInTask = numbered(async (scope) => {
  await scope.spawn((task) => void task.defer(() => (log.push('stuck'), never())));
});
const failsLate = numbered(async (scope) => {
  scope.defer(() => Promise.reject(new Error('jammed')));
  log.push('stuck');
  await isLogged('go on');
});

const LENDERS = {
  task: new AsyncLazy(stallsInTask, { name: 'db', onError }),
  late: new AsyncLazy(failsLate, { name: 'db', onError }),
  timeout: new AsyncLazy(stalls, { name: 'db', timeout: 200, onError }),
  unlimited: new AsyncLazy(stalls, { name: 'db', onError }),
  pause: new AsyncLazy(fails, { name: 'db', retry: backoff({ delay: 60_000 }), onError }),
  rollback: new AsyncLazy(stallsInRollback, { name: 'db', retry: backoff(), onError }),
  pool: new Pool(stalls, { name: 'db', max: 1, onError }),
  map: new LazyMap(stalls, { name: 'db', max: 1, onError }),
  release: new AsyncLazy(stallsInRelease, { name: 'db', onError }),
  poolRelease: new Pool(stallsInRelease, { name: 'db', max: 1, onError }),
  stale: new AsyncLazy(stallsWhenStale, { name: 'db', onError }),
  leaser: new AsyncLazy(leasesSource, { name: 'db', onError }),
  check: new Pool(
    numbered(() => {}),
    { name: 'db', max: 1, validate: () => (log.push('stuck'), never()), onError },
  ),
  source,
  slow: new AsyncLazy(numbered(() => (log.push('stuck'), sleep(1000)))),
  busy: new AsyncLazy(numbered(hog)),
};

/** Keeps the thread for longer than a waiter's patience, several times. */
async function hog() {
  log.push('stuck');
  for (let round = 0; round < 3; round++) {
    await sleep(50);
    for (let i = 0; i < 5e8; i++) globalThis.sum = i;
  }
}

let keys = 0;
const lease = (lender, options) =>
  Scope.run(
    (scope) => (lender instanceof LazyMap ? lender.lease(scope, ++keys) : lender.lease(scope)),
    options,
  );

// Workerd refuses a timer here.
const early = new AsyncLazy(() => Promise.resolve('early'), { timeout: 1000, idleTimeout: 60_000 });
await early.get();
const earlySleep = await codeOf(sleep(1));

const permit = new Semaphore(1, { waitTimeout: 50 });

const ROUTES = {
  log: () => log,
  lease: (lender) => codeOf(lease(lender)),
  reset: (lender) => lender.reset().then(() => lender.state),
  hasty: (lender) => codeOf(lease(lender, { timeout: 80 })),
  dispose: (lender) => lender.disposeAsync().then(() => lender.state),
  async resetAndLeave(lender) {
    void lender.reset();
    await isLogged('answered');
  },
  async goOn() {
    log.push('go on');
    await isLogged('error jammed');
  },
  async leave(lender) {
    void codeOf(lease(lender));
    await isLogged('stuck');
  },
  /** The same, but it stops waiting first, so that nothing is lent to it later. */
  async giveUp(lender) {
    const controller = new AbortController();
    const leasing = codeOf(lease(lender, { signal: controller.signal }));
    await isLogged('stuck');
    controller.abort();
    await leasing;
  },
  async many() {
    const [map, pool] = [new LazyMap(async (_, key) => key), new Pool(() => sleep(1))];
    for (let count = 0; count < 6000; count++) await lease(map);
    const slow = new LazyMap(() => sleep(1));
    await Promise.all(Array.from({ length: 4000 }, () => lease(slow)));
    await Promise.all(Array.from({ length: 6000 }, () => lease(pool)));
    return await sleep(1).then(() => 'done');
  },
  async linger(lender, context) {
    context.waitUntil(lease(lender));
    await isLogged('stuck');
  },
  /** The same, and it stays on after its answer. */
  async outstay(lender, context) {
    void codeOf(lease(lender)).then(() => log.push('answered'));
    context.waitUntil(isLogged('error jammed'));
    await isLogged('stuck');
  },
  async invalidate(lender) {
    lender.invalidate(await lease(lender));
  },
  early: async () => [await early.get(), earlySleep],

  /** Ends in the very turn in which some waits begin. */
  hurry() {
    void new AsyncLazy(never).get();
    const scope = new Scope();
    scope.defer(never);
    void scope.disposeAsync();
  },
  async deadlines() {
    const first = new AsyncLazy(async () => await second.get());
    const second = new AsyncLazy(async () => await first.get());
    const stuck = new Scope({ closeTimeout: 20 });
    stuck.defer(never);
    const holder = new Scope();
    await permit.lease(holder);
    const waits = [
      first.get(),
      stuck.disposeAsync(),
      Scope.run(never, { timeout: 20 }),
      lease(permit),
    ];
    return await Promise.all(waits.map(codeOf));
  },
  async signal() {
    const controller = new AbortController();
    const run = Scope.run((scope) => sleep(Infinity, scope), { signal: controller.signal });
    controller.abort(new Error('enough'));
    return await codeOf(run);
  },
};

export default {
  async fetch(request, _, context) {
    const [, route, name] = new URL(request.url).pathname.split('/');
    return Response.json((await ROUTES[route](LENDERS[name], context)) ?? null);
  },
};
