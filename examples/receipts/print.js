// Prints lines of text as a picture or as a PDF, with nothing to install.
import { deflateSync, gzipSync } from 'node:zlib';

/** Each character, followed by its seven rows of five dots as digits in base 32. */
const FONT = `Aehhvhhh Buhhuhhu Cehggghe Duhhhhhu Evgguggv Fvgguggg Hhhhvhhh Ie44444e J72222ic Khikokih Lggggggv
  Nhppljjh Oehhhhhe Puhhuggg Ruhhukih Sfgge11u Tv444444 Uhhhhhhe Yhha4444 0ehjlphe 14c4444e
  2eh1248v 3u11e11u 426aiv22 5vgu11he 668guhhe 7v124888 8ehhehhe 9ehhf12c -000v000 .00000cc`;
const GLYPHS = new Map(
  FONT.split(/\s+/).map((glyph) => [glyph[0], [...glyph.slice(1)].map((row) => Number.parseInt(row, 32))]),
);
const DOT = 4;

export function pngOf(lines) {
  const [width, height] = [
    (Math.max(...lines.map(({ length }) => length)) + 2) * 6 * DOT,
    (lines.length + 2) * 10 * DOT,
  ];
  const isInk = (x, y) => {
    const glyph = GLYPHS.get(lines[Math.floor(y / 10) - 1]?.[Math.floor(x / 6) - 1]);
    return x % 6 < 5 && ((glyph?.[y % 10] ?? 0) >> (4 - (x % 6))) & 1;
  };
  // Each row of pixels begins with a zero, which says that it is stored as it is.
  const pixels = Buffer.alloc((width + 1) * height);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++)
      pixels[y * (width + 1) + x + 1] = isInk(Math.floor(x / DOT), Math.floor(y / DOT)) ? 30 : 245;
  }
  const header = Buffer.concat([uint32(width), uint32(height), Buffer.from([8, 0, 0, 0, 0])]);
  const chunks = [pngChunk('IHDR', header), pngChunk('IDAT', deflateSync(pixels)), pngChunk('IEND', Buffer.alloc(0))];
  return Buffer.concat([Buffer.from('\x89PNG\r\n\x1a\n', 'latin1'), ...chunks]);
}

function pngChunk(type, data) {
  const body = Buffer.concat([Buffer.from(type), data]);
  // A gzip file ends with the checksum that PNG uses, and then its length.
  const checksum = gzipSync(body).subarray(-8, -4).reverse();
  return Buffer.concat([uint32(data.length), body, checksum]);
}

function uint32(number) {
  return Buffer.from(number.toString(16).padStart(8, '0'), 'hex');
}

export function pdfOf(lines) {
  const height = 16 * lines.length + 40;
  const text = `BT /F 12 Tf 16 TL 20 ${height - 14} Td ${lines.map((line) => `(${line}) '`).join(' ')} ET`;
  const objects = [
    '<< /Type /Catalog /Pages 2 0 R >>',
    '<< /Type /Pages /Kids [3 0 R] /Count 1 >>',
    `<< /Type /Page /Parent 2 0 R /MediaBox [0 0 170 ${height}] /Contents 4 0 R /Resources << /Font << /F 5 0 R >> >> >>`,
    `<< /Length ${text.length} >>\nstream\n${text}\nendstream`,
    '<< /Type /Font /Subtype /Type1 /BaseFont /Courier >>',
  ];
  let pdf = '%PDF-1.4\n';
  let table = 'xref\n0 6\n0000000000 65535 f \n';
  for (const [at, object] of objects.entries()) {
    table += `${String(pdf.length).padStart(10, '0')} 00000 n \n`;
    pdf += `${at + 1} 0 obj\n${object}\nendobj\n`;
  }
  return Buffer.from(`${pdf}${table}trailer\n<< /Size 6 /Root 1 0 R >>\nstartxref\n${pdf.length}\n%%EOF\n`);
}
