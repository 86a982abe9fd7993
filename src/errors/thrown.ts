/** An error in a box, since `undefined` can be thrown too. */
export interface Thrown {
  readonly error: unknown;
}
