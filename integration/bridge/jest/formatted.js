// An ESLint rule, written as a plugin would write it.

const { Bridge } = require('tenure/sync');

const prettier = new Bridge(require.resolve('prettier'));

module.exports = {
  meta: {
    fixable: 'code',
    schema: [{ type: 'object' }],
    messages: { unformatted: 'Format this.' },
  },
  create: ({ sourceCode: { text }, options: [options], report }) => ({
    Program(node) {
      const formatted = prettier.api.format(text, { parser: 'babel', ...options });
      if (formatted === text) return;
      const fix = (fixer) => fixer.replaceTextRange([0, text.length], formatted);
      report({ node, messageId: 'unformatted', fix });
    },
  }),
};
