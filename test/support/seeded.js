/** Choices that depend only on the seed. */
export function randomFrom(seed) {
  let state = Math.imul(seed, 0x9e3779b9);
  const below = (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
  return { below, pick: (choices) => choices[below(choices.length)] };
}
