declare module 'seek-bzip' {
  export default class Bunzip {
    constructor(
      input: { readByte(): number; read(into: Uint8Array, offset: number, length: number): number },
      output: { writeByte(byte: number): void },
    );
    reader: { read(bits: number): number };
    streamCRC: number;
    /** False at the end of a stream, whose checksum follows. */
    _init_block(): boolean;
    _read_bunzip(): void;
  }
}
