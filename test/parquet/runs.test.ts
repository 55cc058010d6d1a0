import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeRuns } from '../../src/parquet/encoding/runs.ts';

test('eight packed values of any width come back', () => {
  const runs = fc
    .integer({ min: 1, max: 32 })
    .chain((width) =>
      fc.tuple(fc.constant(width), fc.array(fc.nat({ max: 2 ** width - 1 }), { minLength: 8, maxLength: 8 })),
    );
  const property = fc.property(runs, ([width, values]) => {
    const bits = values.reduceRight((higher, value) => (higher << BigInt(width)) | BigInt(value), 0n);
    const packed = Buffer.from(bits.toString(16).padStart(width * 2, '0'), 'hex').reverse();
    expect([...decodeRuns(Uint8Array.of(3, ...packed), width, new Uint32Array(8))]).toEqual(values);
  });
  fc.assert(property, { seed: 1 });
});

test('a run that claims a billion values fills only what is wanted', () => {
  expect([...decodeRuns(Uint8Array.of(254, 255, 255, 255, 7, 1, 2), 10, new Uint32Array(2))]).toEqual([513, 513]);
  expect(() => decodeRuns(Uint8Array.of(255, 255, 255, 255, 7, 1), 1, new Uint8Array(9))).toThrow('ends too early');
});
