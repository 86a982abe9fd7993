import { Host, service, sleep } from '../dist/index.js';
import { interleave, printTable, time } from './measure.js';

const start = async (scope) => scope.defer(async () => {});

function define(count, needOf) {
  const services = [];
  for (let i = 0; i < count; i++) {
    services.push(
      service({ name: `s${i}`, needs: i > 0 ? { need: needOf(services) } : {}, start }),
    );
  }
  return services;
}

const perService = (copies, services) => async () => {
  const total = await time(async () => {
    const hosts = Array.from({ length: copies }, () => new Host(services));
    await Promise.all(hosts.map((host) => host.start()));
    await Promise.all(hosts.map((host) => host.stop()));
  });
  return total / copies / services.length;
};

const SHAPES = { chain: (all) => all.at(-1), fan: (all) => all[0] };
for (const [shape, needOf] of Object.entries(SHAPES)) {
  // Ten small hosts at once hold as much memory as one large one, and so meet the same collector.
  const sizes = {
    Tenure: perService(1, define(1000, needOf)),
    'ten such hosts at once': perService(10, define(1000, needOf)),
    'one of 10,000': perService(1, define(10_000, needOf)),
  };
  const title = `Build, start and stop a ${shape} of 1,000 services, for each service`;
  printTable(title, await interleave(sizes, 41));
}

const slow = Array.from({ length: 20 }, (_, i) =>
  service({ name: `s${i}`, start: () => sleep(100) }),
);
const twenty = {
  async Tenure() {
    await using host = new Host(slow);
    return await time(() => host.start());
  },
  'one timer': () => time(() => sleep(100)),
};
printTable('Start twenty independent services of 100 ms each', await interleave(twenty, 11));
