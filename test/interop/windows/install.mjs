// Runs under wine: puts certificates and keys into the stores, through the Windows API alone.
import { readFileSync } from "node:fs";
import koffi from "koffi";

const crypt32 = koffi.load("crypt32.dll");
const BLOB = koffi.struct("BLOB", { size: "uint32_t", data: "void *" });
const importPfx = crypt32.func("PFXImportCertStore", "void *", [koffi.pointer(BLOB), "str16", "uint32_t"]);
const openStore = crypt32.func("void *CertOpenStore(uintptr_t, uint32_t, void *, uint32_t, str16)");
const enumerate = crypt32.func("void *CertEnumCertificatesInStore(void *, void *)");
const addContext = crypt32.func("int CertAddCertificateContextToStore(void *, void *, uint32_t, void *)");
const addEncoded = crypt32.func(
  "int CertAddEncodedCertificateToStore(void *, uint32_t, void *, uint32_t, uint32_t, void *)",
);
const getProperty = crypt32.func(
  "int CertGetCertificateContextProperty(void *, uint32_t, void *, _Inout_ uint32_t *)",
);
const setProperty = crypt32.func("int CertSetCertificateContextProperty(void *, uint32_t, uint32_t, void *)");
const control = crypt32.func("int CertControlStore(void *, uint32_t, uint32_t, void *)");
const closeStore = crypt32.func("int CertCloseStore(void *, uint32_t)");

const LOCATIONS = {
  CurrentUser: { store: 0x10000, keySet: 0x1000 },
  LocalMachine: { store: 0x20000, keySet: 0x20 },
};
const REPLACE_EXISTING = 3;
const COMMIT = 3;
const KEY_LINK = 2;
const LINK_FLAGS_OFFSET = 20;

function importKey(data, location) {
  const { keySet } = LOCATIONS[location];
  const certificate = enumerate(importPfx({ size: data.length, data }, "test", keySet), null);
  if (location === "LocalMachine") {
    // Windows notes in the certificate that its key is the machine's. Wine 8 forgets to.
    const link = Buffer.alloc(4096);
    getProperty(certificate, KEY_LINK, link, [link.length]);
    link.writeUInt32LE(keySet, LINK_FLAGS_OFFSET);
    setProperty(certificate, KEY_LINK, 0, link);
  }
  return certificate;
}

// Each argument is LOCATION/STORE/FILE.
for (const argument of process.argv.slice(2)) {
  const [location, name, file] = argument.split("/");
  const store = openStore(10, 0, null, LOCATIONS[location].store, name);
  const data = readFileSync(file);
  const added = file.endsWith(".pfx")
    ? addContext(store, importKey(data, location), REPLACE_EXISTING, null)
    : addEncoded(store, 1, data, data.length, REPLACE_EXISTING, null);
  if (!added) throw new Error(`${argument} was not added.`);
  control(store, 0, COMMIT, null);
  closeStore(store, 0);
}
