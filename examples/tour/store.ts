// Two resources. Nothing here knows who will open them: a scope, a lazy or the bridge.

import { PGlite } from '@electric-sql/pglite';
import type { Resource } from 'tenure';

export const database: Resource<PGlite> = async (scope) => {
  console.log('   starting PostgreSQL');
  const db = scope.adopt(await PGlite.create(), async function close(open) {
    await open.close();
    console.log('   closed the database');
  });
  // If this threw, the database would be closed again.
  await db.exec('create table notes (text text not null)');
  return db;
};

/** Commits only if its owner ends well. */
export function transaction(db: PGlite): Resource<void> {
  return async (scope) => {
    await db.exec('begin');
    scope.onExit(async ({ ok }) => {
      await db.exec(ok ? 'commit' : 'rollback');
      console.log(ok ? '   committed' : '   rolled back');
    });
  };
}
