// The short way for IPv4 against the library that it stands in for.
import { Address4 } from 'ip-address';
import t from 'tap';
import { addressToNumber, isAddress, numberToAddress } from '#ipsec/ip/address.js';
import fc from '../../support/fast-check.js';

t.test('text is an IPv4 address exactly if the library says so, and the same one', async (t) => {
  const part = fc.oneof(
    { weight: 12, arbitrary: fc.nat(270).map(String) },
    fc.constantFrom('', '00', '010', '1000', ' 1', '1\n', '0x1', '-1'),
  );
  let valid = 0;
  const agrees = (parts) => {
    const text = parts.join('.');
    if (!Address4.isValid(text)) return !isAddress(text);
    valid += 1;
    const address = new Address4(text);
    return (
      isAddress(text) &&
      addressToNumber(text) === address.bigInt() &&
      numberToAddress(4, address.bigInt()) === address.correctForm()
    );
  };
  fc.assert(fc.property(fc.array(part, { minLength: 3, maxLength: 5 }), agrees), { numRuns: 3000 });
  t.ok(valid > 100);
});

t.test('a number outside 32 bits is no IPv4 address', async (t) => {
  for (const value of [-1n, 1n << 32n]) t.throws(() => numberToAddress(4, value), RangeError);
});
