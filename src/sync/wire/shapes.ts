/** The objects of a large value mostly share a few lists of keys. This finds each list again. */
export class Shape {
  /** Given when it is first written. */
  index: number | undefined;
  #lastKey: string | undefined;
  #lastNext: Shape | undefined;
  #next: Map<string, Shape> | undefined;

  /** The shape that has these keys after this one's. */
  with(keys: readonly string[]): Shape {
    // oxlint-disable-next-line typescript/no-this-alias
    let shape: Shape = this;
    for (const key of keys)
      shape = shape.#lastKey === key ? (shape.#lastNext as Shape) : shape.#branch(key);
    return shape;
  }

  #branch(key: string): Shape {
    let next = this.#next?.get(key);
    if (!next) {
      next = new Shape();
      if (this.#lastNext)
        (this.#next ??= new Map([[this.#lastKey as string, this.#lastNext]])).set(key, next);
    }
    this.#lastKey = key;
    return (this.#lastNext = next);
  }
}
