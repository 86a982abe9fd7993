// A scope's failure is thrown by its close. One that stays open would keep it to itself.

import { printError, Ration } from '../../errors/console.js';
import { printablePath, summarize } from '../../errors/text.js';
import { hearExit } from '../../platform.js';
import { unwatch, watch, type Watched } from '../../time/microtasks.js';
import { backgroundClock, NOTICE_AFTER, startTimer, type Stop } from '../../time/timer.js';
import { Failure } from '../failure/ending.js';
import type { Lifetime } from '../tree/lifetime.js';

const ration = /* @__PURE__ */ new Ration(NOTICE_AFTER);
const failed = new WeakMap<Lifetime, FailedScope>();
/** Those that have yet to be explained. */
const pending = new Set<FailedScope>();

class FailedScope implements Watched {
  watchIndex = -1;
  readonly #scope: Lifetime;
  #stopTimer: Stop | undefined;

  constructor(scope: Lifetime) {
    this.#scope = scope;
    if (pending.add(this).size === 1) hearExit('on', explainAll);
    watch(this);
  }

  provedSlow(): void {
    if (!this.#scope.isOpen) return this.stop();
    const explain = (): void => this.explain(`is still open after ${NOTICE_AFTER / 1000} s`);
    this.#stopTimer = startTimer(
      NOTICE_AFTER,
      explain,
      backgroundClock(this.#scope.settings.clock),
    );
  }

  explain(state: string): void {
    const { isOpen, failures } = this.#scope;
    this.stop();
    if (!isOpen || !failures?.size) return;
    const path = printablePath(this.#scope);
    const { error } = Failure.all([...failures]);
    if (!ration.take(path + summarize(error))) return;
    printError(error, `%s has failed, and ${state}. Only its close throws this:`, path);
  }

  stop(): void {
    unwatch(this);
    this.#stopTimer?.();
    if (pending.delete(this) && pending.size === 0) hearExit('off', explainAll);
  }
}

function explainAll(): void {
  for (const scope of pending) scope.explain('is still open at the exit');
}

/** Told that an open scope has failed. It says so once, unless that failure goes out in time. */
export function explainIfLeftOpen(scope: Lifetime): void {
  if (!failed.has(scope)) failed.set(scope, new FailedScope(scope));
}

/** Told that a scope has no failure any more. */
export function stopExplaining(scope: Lifetime): void {
  failed.get(scope)?.stop();
  failed.delete(scope);
}
