// The same tests for each runner that gives a test file a realm of its own.

module.exports = ({ Bridge, expect, test }) => {
  const MODULE =
    'data:text/javascript,export const evaluate = async (source) => (0, eval)(source), echo = (value) => value';

  function withBridge(use) {
    const bridge = new Bridge(MODULE);
    try {
      use(bridge.api);
    } finally {
      // The key that compiled `using` looks for.
      bridge[Symbol.dispose ?? Symbol.for('Symbol.dispose')]();
    }
  }

  test("a result is of the test's own classes", () =>
    withBridge(({ evaluate, echo }) => {
      const classes = [
        [Date, 'new Date(5)'],
        [RegExp, '/a/g'],
        [Map, 'new Map()'],
        [Array, '[]'],
        [ArrayBuffer, 'new ArrayBuffer(1)'],
        [Float64Array, 'new Float64Array(1)'],
        [DataView, 'new DataView(new ArrayBuffer(1))'],
        [Number, 'Object(1)'],
        [URL, "new URL('node:fs')"],
        [Buffer, "Buffer.from('a')"],
        [TypeError, 'new TypeError()'],
      ];
      for (const [type, source] of classes) {
        expect(evaluate(source)).toBeInstanceOf(type);
        expect(echo({ inside: evaluate(source) }).inside).toBeInstanceOf(type);
      }
      expect(evaluate('new Int8Array(1)').buffer).toBeInstanceOf(ArrayBuffer);
      expect(echo({ at: [new Date(5), /a/] })).toStrictEqual({ at: [new Date(5), /a/] });
    }));

  test('a handle has the key that compiled using looks for', () =>
    withBridge(({ evaluate }) => {
      const handle = evaluate('({ [Symbol.dispose]() { globalThis.isReleased = true; } })');
      handle[Symbol.dispose ?? Symbol.for('Symbol.dispose')]();
      expect(evaluate('isReleased')).toBe(true);
    }));

  test("the worker has the test's environment", () => {
    process.env.SET_BY_TEST = 'yes';
    withBridge(({ evaluate }) => expect(evaluate('process.env.SET_BY_TEST')).toBe('yes'));
  });
};
