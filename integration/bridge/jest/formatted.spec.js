const { RuleTester } = require('eslint');
const rule = require('./formatted.js');

const errors = [{ messageId: 'unformatted' }];

new RuleTester().run('formatted', rule, {
  valid: ['const a = "b";\n', { code: "const a = 'b';\n", options: [{ singleQuote: true }] }],
  invalid: [
    { code: 'const a  =  1', output: 'const a = 1;\n', errors },
    { code: 'f( a );', options: [{ semi: false }], output: 'f(a)\n', errors },
  ],
});
