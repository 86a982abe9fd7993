// The kernel's only door. Code outside reads a lifetime, and changes it only through these.

// Making and finding lifetimes
export { openLifetime, rest, rouse, sourceIn, stackLifetime } from './create.js';
export { encloses, enclosingScope, lifetimeKey, lifetimeOf } from './lifetime.js';
export type { Label, Lifetime, Supervisor, Verdict } from './lifetime.js';
export { move, splitOff } from './move.js';

// Running functions in them
export { acquire, Acquisition, Promised } from './acquire.js';
export { mustBeStarted, type Client } from './job.js';
export { addTask, REPORTER, TaskJob } from './task.js';

// Holding values
export { claim, share } from './claims.js';
export { Cleanup, disposalOf, isDisposable } from './cleanup.js';
export { declareUse } from './order.js';
export { cleanUpNow, refusal, register } from './register.js';
export { hasStrays, noteStray } from './strays.js';

// Ending them
export {
  cancel,
  follow,
  giveUpOn,
  graceIn,
  isClosing,
  signalFor,
  whenCancelled,
} from './cancellation.js';
export { close } from './close.js';
export { cancelled, DONE, Failed, fault, isEchoOf, settle, type Ending } from './ending.js';
export { fail, handOn, shareWithOwner } from './escalate.js';
export { decide, excuse, verdictOf } from './outcome.js';

// Waiting, and explaining
export { pathOf, printablePath } from './path.js';
export { closeAsync, whenIdle } from './promises.js';
export { guard, handlerOf, print, report } from './report.js';
export { drawTree, snapshot } from './snapshot.js';
export { lookInto, pathsOf, stuckIn } from './stuck.js';
export { activitiesIn, CloseOf } from './targets.js';
export { trackScopes, type ScopeTracker } from './tracker.js';
export { pollWaitsOn, Wait } from './wait.js';
export { waitsOf, type Target } from './wait-graph.js';

export type { Awaitable, ErrorHandler, Outcome, ScopeSnapshot } from './types.js';
