const { Bridge } = require('tenure/sync');

require('../vm/realm.cjs')({ Bridge, expect, test });
