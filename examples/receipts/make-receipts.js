// Writes twelve invented receipts into a folder, as pictures and as PDFs, and what they say into <folder>.csv.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pdfOf, pngOf } from './print.js';

const SHOPS = ['CORNER BAKERY', 'HILL STREET CAFE', 'STATION KIOSK'];
const CENTS = { BREAD: 320, COFFEE: 280, TEA: 240, SOUP: 590, APPLE: 85, CAKE: 410, JUICE: 305 };

const folder = resolve(process.argv[2] ?? 'out/receipts');
const money = (cents) => (cents / 100).toFixed(2);
const line = (name, cents) => name.padEnd(12) + money(cents).padStart(6);

mkdirSync(folder, { recursive: true });
const truth = ['path,shop,date,total'];
for (let number = 1; number <= 12; number++) {
  const shop = SHOPS[number % SHOPS.length];
  const date = `2026-03-${String(2 * number).padStart(2, '0')}`;
  const items = Object.entries(CENTS).filter((_, at) => ((number * 37) >> at) & 1);
  const total = items.reduce((sum, [, cents]) => sum + cents, 0);
  const lines = [shop, date, '', ...items.map((item) => line(...item)), '-'.repeat(18), line('TOTAL', total)];
  const [extension, print] = number % 3 === 0 ? ['pdf', pdfOf] : ['png', pngOf];
  const name = `receipt-${String(number).padStart(2, '0')}.${extension}`;
  writeFileSync(join(folder, name), print(lines));
  truth.push([name, shop, date, money(total)].join());
}
writeFileSync(`${folder}.csv`, `${truth.join('\n')}\n`);
console.log(`Wrote 12 receipts to ${folder}, and their fields to ${folder}.csv.`);
