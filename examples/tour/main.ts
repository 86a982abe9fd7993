import { Scope, sleep } from 'tenure';
import { Bridge } from 'tenure/sync';
import { database, transaction } from './store.ts';

function countFromSynchronousCode(): void {
  using bridge = new Bridge<typeof import('./store.ts')>(new URL('./store.ts', import.meta.url));
  using db = bridge.acquire('database');
  console.log('   no await here:', db.query('select 6 * 7 as answer').rows);
}

async function main(): Promise<void> {
  await using app = new Scope({
    name: 'app',
    onError: (error, { path }) => console.log(`   ${path} failed: ${String(error)}`),
  });
  const lazyDb = app.lazy(database);

  console.log('1. Three callers want the database at once. It starts once.');
  const [db, ...others] = await Promise.all([lazyDb.get(), lazyDb.get(), lazyDb.get()]);
  console.log(`   all got the same one: ${others.every((other) => other === db)}`);

  console.log('\n2. A transaction commits if its block returns, and rolls back if it throws.');
  const addNote = (text: string): Promise<void> =>
    Scope.run(async (scope) => {
      await scope.acquire(transaction(db));
      await db.query('insert into notes values ($1)', [text]);
      if (text === 'regretted') throw new Error('changed my mind');
    });
  await addNote('kept');
  await addNote('regretted').catch((error) => console.log(`   the caller got ${String(error)}`));
  console.log('   in the table:', (await db.query('select text from notes')).rows);

  console.log('\n3. Work that nobody awaits fails by name, and the rest goes on.');
  app.forget(() => db.exec('insert into no_such_table default values'), { name: 'audit' });
  await app.idle();

  console.log('\n4. Synchronous code queries and closes a second database, in a worker thread.');
  countFromSynchronousCode();

  console.log('\n5. A write with a grace survives the close of its scope.');
  const request = app.child({ name: 'request' });
  request.forget(
    async (scope) => {
      await sleep(50, scope);
      await db.query('insert into notes values ($1)', ['written during the close']);
    },
    { name: 'audit', grace: 5000 },
  );
  await request.disposeAsync();
  console.log('   in the table:', (await db.query('select text from notes')).rows);

  console.log('\n6. The scope knows what it owns.\n');
  await app.acquire(async function cache(scope) {
    await lazyDb.get(scope);
    scope.defer(function flush() {
      console.log('   flushed the cache');
    });
  });
  app.forget(
    (scope) => sleep(60_000, scope).finally(() => console.log('   cancelled the report')),
    { name: 'report', grace: 0 },
  );
  console.log(app);

  console.log('\n7. Leaving the block ends the tasks, and then releases the rest, newest first.');
}

await main();
