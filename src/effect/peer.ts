// Refuses an Effect that the adapter cannot work with. For this to be reached, the adapter imports
// only namespaces, and only of modules that Effect 3 has too: anything else would fail as the modules
// are linked. It goes by what is there, since reading a version would put Effect's package.json in
// every bundle.

import * as Cause from 'effect/Cause';
import * as Effect from 'effect/Effect';
import * as Schedule from 'effect/Schedule';
import * as EffectScope from 'effect/Scope';
import { withCode } from '../errors/classes.js';

const NEW_IN_4: Record<string, unknown> = {
  'Effect.callback': Effect.callback,
  'Cause.fromReasons': Cause.fromReasons,
  'Cause.isDone': Cause.isDone,
  'Schedule.toStep': Schedule.toStep,
  'Scope.makeUnsafe': EffectScope.makeUnsafe,
};

for (const [name, value] of Object.entries(NEW_IN_4)) {
  if (value !== undefined) continue;
  const message = `tenure/effect needs effect 4, but found another version, which has no ${name}. Tenure's other entries work without it.`;
  throw withCode(new Error(message), 'TENURE_UNSUPPORTED_PEER');
}
