// Small files to sign. The benchmark uses them too, so nothing here imports vitest.
import { createHash } from "node:crypto";

/** Bytes that depend on the seed alone. */
export const filler = (length: number, seed = "") =>
  createHash("shake256", { outputLength: length }).update(seed).digest();

/** A PE image with one section, laid out from Microsoft's "PE Format". `overlay` bytes follow it, as in an installer. */
export function executable({ bits = 64, subsystem = 3, overlay = 0, headerAt = 0x80, seed = "" } = {}) {
  const image = Buffer.concat([Buffer.alloc(0x400), filler(0x200 + overlay, seed)]);
  const directoriesAt = bits === 64 ? 112 : 96;
  const optional = headerAt + 24;
  const section = optional + directoriesAt + 16 * 8;
  image.write("MZ");
  image.writeUInt32LE(headerAt, 0x3c);
  image.write("PE", headerAt);
  image.writeUInt16LE(bits === 64 ? 0x8664 : 0x14c, headerAt + 4);
  image.writeUInt16LE(1, headerAt + 6);
  image.writeUInt16LE(section - optional, headerAt + 20);
  image.writeUInt16LE(bits === 64 ? 0x20b : 0x10b, optional);
  image.writeUInt32LE(0x1000, optional + 32);
  image.writeUInt32LE(0x200, optional + 36);
  image.writeUInt32LE(0x2000, optional + 56);
  image.writeUInt32LE(0x400, optional + 60);
  image.writeUInt16LE(subsystem, optional + 68);
  image.writeUInt32LE(16, optional + directoriesAt - 4);
  image.write(".text", section);
  for (const [index, value] of [0x200, 0x1000, 0x200, 0x400].entries())
    image.writeUInt32LE(value, section + 8 + 4 * index);
  return image;
}

/** Where an image keeps its checksum and its certificate table. */
export function layoutOf(image: Buffer) {
  const optional = image.readUInt32LE(0x3c) + 24;
  const directoryAt = optional + (image.readUInt16LE(optional) === 0x20b ? 144 : 128);
  const [tableAt, tableSize] = [image.readUInt32LE(directoryAt), image.readUInt32LE(directoryAt + 4)];
  return { checksumAt: optional + 64, directoryAt, tableAt, tableSize };
}

/** The source of an installer that holds one file, for `wixl`. */
export const installerSource = (payload: string) => `<?xml version="1.0"?>
<Wix xmlns="http://schemas.microsoft.com/wix/2006/wi">
  <Product Id="*" Name="Sample" Language="1033" Version="1.0.0" Manufacturer="Sample"
      UpgradeCode="0B3C5C1E-6C0F-4D5B-9E54-2F1A7A3D8C11">
    <Package InstallerVersion="200" Compressed="yes"/>
    <Media Id="1" Cabinet="files.cab" EmbedCab="yes"/>
    <Directory Id="TARGETDIR" Name="SourceDir">
      <Component Id="Main" Guid="7E0D2A44-1B7B-4C36-8A0E-5D9B6F4C2E22">
        <File Id="Payload" Name="${payload}" Source="${payload}"/>
      </Component>
    </Directory>
    <Feature Id="All" Level="1"><ComponentRef Id="Main"/></Feature>
  </Product>
</Wix>
`;
