// The functions and structures of crypt32, advapi32 and ncrypt that this backend uses, by their own names.
import type * as KoffiModule from "koffi";

/** The part of koffi that is used. */
export type Koffi = Pick<
  typeof KoffiModule,
  "config" | "load" | "struct" | "pointer" | "as" | "decode" | "sizeof"
>;

/** A pointer or a handle. */
export type Pointer = bigint;

const PROTOTYPES = {
  "crypt32.dll": {
    CertOpenStore: "void *(uintptr_t kind, uint32_t encoding, void *provider, uint32_t flags, str16 name)",
    CertCloseStore: "int(void *store, uint32_t flags)",
    CertEnumCertificatesInStore: "void *(void *store, void *previous)",
    CertDuplicateCertificateContext: "void *(void *certificate)",
    CertFreeCertificateContext: "int(void *certificate)",
    CertGetCertificateContextProperty:
      "int(void *certificate, uint32_t id, void *data, _Inout_ uint32_t *size)",
    CertGetIntendedKeyUsage: "int(uint32_t encoding, void *info, void *usage, uint32_t size)",
    CertGetCertificateChain:
      "int(uintptr_t engine, void *leaf, void *time, void *store, void *wishes, uint32_t flags, void *reserved, _Out_ void **chain)",
    CertFreeCertificateChain: "void(void *chain)",
    CryptAcquireCertificatePrivateKey:
      "int(void *certificate, uint32_t flags, void *window, _Out_ void **key, _Out_ uint32_t *spec, _Out_ int *mustFree)",
  },
  "advapi32.dll": {
    CryptAcquireContextW:
      "int(_Out_ void **provider, str16 container, str16 name, uint32_t type, uint32_t flags)",
    CryptReleaseContext: "int(void *provider, uint32_t flags)",
    CryptSetProvParam: "int(void *provider, uint32_t id, void *data, uint32_t flags)",
    CryptCreateHash: "int(void *provider, uint32_t algorithm, void *key, uint32_t flags, _Out_ void **hash)",
    CryptSetHashParam: "int(void *hash, uint32_t id, void *data, uint32_t flags)",
    CryptSignHashW:
      "int(void *hash, uint32_t spec, str16 description, uint32_t flags, void *signature, _Inout_ uint32_t *size)",
    CryptDestroyHash: "int(void *hash)",
    CryptGetUserKey: "int(void *provider, uint32_t spec, _Out_ void **key)",
    CryptDecrypt: "int(void *key, void *hash, int last, uint32_t flags, void *data, _Inout_ uint32_t *size)",
    CryptDestroyKey: "int(void *key)",
  },
  "ncrypt.dll": {
    NCryptSetProperty: "uint32_t(void *object, str16 name, void *value, uint32_t size, uint32_t flags)",
    NCryptSignHash:
      "uint32_t(void *key, void *padding, void *hash, uint32_t hashSize, void *signature, uint32_t room, _Out_ uint32_t *size, uint32_t flags)",
    NCryptDecrypt:
      "uint32_t(void *key, void *input, uint32_t inputSize, void *padding, void *output, uint32_t room, _Out_ uint32_t *size, uint32_t flags)",
    NCryptFreeObject: "uint32_t(void *object)",
  },
  "kernel32.dll": { GetLastError: "uint32_t()" },
} as const;

const THREAD_STACK_BYTES = 1024 * 1024;

const TRUST_STATUS = { errorStatus: "uint32_t", infoStatus: "uint32_t" } as const;

/** Of a structure that is only read, the fields up to the last that is needed. */
const STRUCTURES = {
  CERT_CONTEXT: { encoding: "uint32_t", encoded: "void *", size: "uint32_t", info: "void *" },
  CRYPT_KEY_PROV_INFO: { container: "str16", provider: "str16", providerType: "uint32_t", flags: "uint32_t" },
  // The match of usages is a structure of its own, and so is aligned like the pointer in it.
  CERT_CHAIN_PARA: { size: "uintptr_t", matchType: "uintptr_t", usageCount: "uint32_t", usages: "void *" },
  CERT_CHAIN_CONTEXT: { size: "uint32_t", ...TRUST_STATUS, count: "uint32_t", chains: "void *" },
  CERT_SIMPLE_CHAIN: { size: "uint32_t", ...TRUST_STATUS, count: "uint32_t", elements: "void *" },
  CERT_CHAIN_ELEMENT: { size: "uint32_t", certificate: "void *" },
  BCRYPT_PKCS1_PADDING_INFO: { hash: "str16" },
  BCRYPT_PSS_PADDING_INFO: { hash: "str16", saltSize: "uint32_t" },
  BCRYPT_OAEP_PADDING_INFO: { hash: "str16", label: "void *", labelSize: "uint32_t" },
} as const;

type Libraries = typeof PROTOTYPES;
type FunctionName = { [Library in keyof Libraries]: keyof Libraries[Library] }[keyof Libraries];
type StructureName = keyof typeof STRUCTURES;
type Value<Type> = Type extends "void *" ? Pointer | null : Type extends "str16" ? string | null : number;
type Fields<Name extends StructureName> = {
  [Field in keyof (typeof STRUCTURES)[Name]]: Value<(typeof STRUCTURES)[Name][Field]>;
};
type NativeFunction = ReturnType<KoffiModule.LibraryHandle["func"]>;

/** A function failed, with this `HRESULT` or system error. */
export class NativeFailure extends Error {
  override readonly name = "NativeFailure";
  readonly code: number;

  constructor(functionName: string, code: number) {
    super(`${functionName} gave 0x${code.toString(16).toUpperCase().padStart(8, "0")}`);
    this.code = code;
  }
}

/** Drivers and their dialogs count on a Windows thread's stack, and koffi gives its own an eighth of that. */
function enlargeStack(koffi: Koffi): void {
  try {
    if ((koffi.config().async_stack_size ?? 0) < THREAD_STACK_BYTES)
      koffi.config({ async_stack_size: THREAD_STACK_BYTES });
  } catch {
    // The application has already loaded a library, after which its settings stand.
  }
}

/** The Windows API. Its types have no names, which koffi would register for the whole process. */
export class Native {
  readonly #koffi: Koffi;
  readonly #functions = {} as Record<FunctionName, NativeFunction>;
  readonly #structures = {} as Record<StructureName, KoffiModule.TypeObject>;

  constructor(koffi: Koffi) {
    this.#koffi = koffi;
    enlargeStack(koffi);
    const system = `${process.env.SystemRoot ?? "C:\\Windows"}\\System32`;
    for (const [file, prototypes] of Object.entries(PROTOTYPES)) {
      // By full path, so that no library of the same name beside the program is taken.
      const library = koffi.load(`${system}\\${file}`);
      for (const [name, prototype] of Object.entries(prototypes))
        this.#functions[name as FunctionName] = library.func(prototype.replace("(", ` __stdcall ${name}(`));
    }
    for (const [name, fields] of Object.entries(STRUCTURES))
      this.#structures[name as StructureName] = koffi.struct(fields);
  }

  /** Calls a function that only touches memory. */
  call<Result = number>(name: FunctionName, ...args: unknown[]): Result {
    return this.#functions[name](...args);
  }

  /** Calls a function that may wait for a disk, a card or a person, off the event loop. Throws if it fails. */
  run(name: FunctionName, ...args: unknown[]): Promise<Pointer> {
    return new Promise((resolve, reject) => {
      const done = (error: Error | null, result: Pointer): void => {
        // NCrypt returns its status. The others leave theirs, which is valid only within this callback.
        const failed = name.startsWith("NCrypt") ? result : !result;
        const code = failed && (name.startsWith("NCrypt") ? Number(result) : this.call("GetLastError"));
        // Naming the arguments here also keeps their buffers from being collected during the call.
        args.length = 0;
        if (error || failed) reject(error ?? new NativeFailure(name, Number(code)));
        else resolve(result);
      };
      this.#functions[name].async(...args, done);
    });
  }

  /** Like {@link run}, for freeing. Nothing can be done about a failure, which must not hide an earlier one. */
  async free(name: FunctionName, ...args: unknown[]): Promise<void> {
    await this.run(name, ...args).catch(() => {});
  }

  /** The structure at an address or at the start of a buffer. */
  read<Name extends StructureName>(name: Name, source: Pointer | Buffer | null): Fields<Name> {
    return this.#koffi.decode(source, this.#structures[name]);
  }

  /** A structure as an argument. */
  pass<Name extends StructureName>(name: Name, fields: Fields<Name>): unknown {
    return this.#koffi.as(fields, this.#koffi.pointer(this.#structures[name]));
  }

  /** The size of a structure. */
  sizeOf(name: StructureName): number {
    return this.#koffi.sizeof(this.#structures[name]);
  }

  /** A copy of the bytes at an address. */
  bytes(address: Pointer | null, length: number): Buffer {
    return Buffer.from(this.#koffi.decode(address, "uint8_t", length));
  }

  /** The pointers at an address. */
  pointers(address: Pointer | null, count: number): Pointer[] {
    return count > 0 ? Array.from(this.#koffi.decode(address, "void *", count)) : [];
  }
}
