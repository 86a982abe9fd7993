// A host in which one service is an Effect layer, and another restarts on an Effect schedule.

import { Context, Effect, Layer, Schedule } from 'effect';
import { Host, service } from 'tenure';
import { fromEffect, fromLayer, fromSchedule } from 'tenure/effect';
import { runMain } from 'tenure/node';

class Prices extends Context.Service<Prices, { next: Effect.Effect<number, Error> }>()('Prices') {}

const PricesLive = Layer.effect(
  Prices,
  Effect.acquireRelease(
    Effect.sync(() => {
      console.log('the layer connected');
      let calls = 0;
      const next = Effect.suspend(() =>
        ++calls < 3 ? Effect.fail(new Error('the feed is warming up')) : Effect.succeed(42),
      );
      return { next };
    }),
    (_, exit) => Effect.sync(() => console.log(`the layer disconnected after a ${exit._tag}`)),
  ),
);

const prices = service({ name: 'prices', start: fromLayer(PricesLive) });

const ticker = service({
  name: 'ticker',
  needs: { prices },
  restart: fromSchedule(Schedule.exponential('50 millis')),
  async run(scope, needs) {
    const price = await scope.spawn(fromEffect(Context.get(needs.prices, Prices).next));
    console.log(`the price is ${price}`);
    // A real service would go on. Awaiting the stop here would make it wait for itself.
    void host.stop();
  },
});

const host: Host = new Host([ticker], {
  onError: (error, { path }) => console.log(`${path} failed: ${String(error)}`),
  onEvent: (event) => event.type === 'restarting' && console.log(`restarting in ${event.delay} ms`),
});
await runMain(host);
