import { PGlite } from '@electric-sql/pglite';

export const database = () => PGlite.create();
