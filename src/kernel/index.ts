// The kernel's only door. Code outside reads a lifetime, and changes it only through these.

// Making and finding lifetimes
export { openLifetime, rest, rouse, sourceIn, stackLifetime } from './tree/create.js';
export { encloses, enclosingScope, lifetimeKey, lifetimeOf } from './tree/lifetime.js';
export type { Label, Lifetime, Supervisor } from './tree/lifetime.js';
export { move, splitOff } from './tree/move.js';

// Running functions in them
export { acquire, Acquisition, Promised } from './run/acquire.js';
export { mustBeStarted, type Client } from './run/job.js';
export { addTask, REPORTER, TaskJob } from './run/task.js';

// Holding values
export { claim, share } from './close/claims.js';
export { Cleanup, disposalOf, isDisposable } from './close/cleanup.js';
export { declareUse } from './close/order.js';
export { cleanUpNow, refusal, register } from './close/register.js';
export { hasAbandoned, noteAbandoned } from './run/abandoned.js';

// Ending them
export {
  cancel,
  follow,
  giveUpOn,
  graceIn,
  isClosing,
  signalFor,
  whenCancelled,
} from './run/cancellation.js';
export { close } from './close/close.js';
export { cancelled, DONE, Failure, isEchoOf, settle, type Ending } from './failure/ending.js';
export { fail, handOn, shareWithOwner } from './failure/escalate.js';
export { decide, expectCancellation, outcomeOf } from './close/outcome.js';

// Waiting, and explaining
export { pathOf, printablePath } from './tree/path.js';
export { closeAsync, whenIdle } from './close/promises.js';
export { guard, handlerOf, print, report } from './failure/report.js';
export { drawTree, snapshot } from './explain/snapshot.js';
export { lookInto, pathsOf, stuckIn } from './explain/stuck.js';
export { activitiesIn, CloseOf } from './explain/targets.js';
export { trackScopes, type ScopeTracker } from './explain/tracker.js';
export { pollWaitsOn, Wait } from './explain/wait.js';
export { waitsOf, type Target } from './explain/wait-graph.js';
