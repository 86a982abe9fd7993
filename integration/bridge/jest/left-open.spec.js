// Each test stands for a test file, which gets a copy of the library of its own.
test.each(Array.from({ length: 12 }, (_, index) => index))('leaves handle %i open', () => {
  jest.isolateModules(() => {
    const { Bridge } = require('tenure/sync');
    const bridge = new Bridge(require.resolve('../modules/journal.js'));
    expect(bridge.api.open(process.env.JOURNAL).isOpen).toBe(true);
  });
});
