import postcss from 'postcss';
import atImport from 'postcss-import';

export async function inline(css, options) {
  return (await postcss([atImport(options)]).process(css, { from: undefined })).css;
}
