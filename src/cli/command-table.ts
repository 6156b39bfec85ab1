// Every command, loaded only when it is run: start-up is most of what a signature costs.
import { beforeTerminator } from "./arguments.js";
import type { Command } from "./command.js";

/** A command's forms, by the flag that selects each. The one under `""` is the default. */
export type Forms = Readonly<Record<string, () => Promise<Command>>> & {
  readonly "": () => Promise<Command>;
};

const from =
  <Name extends string>(load: () => Promise<Record<NoInfer<Name>, Command>>, name: Name) =>
  async (): Promise<Command> =>
    (await load())[name];

const keys = () => import("./commands/keys.js");
const lifecycle = () => import("./commands/lifecycle.js");
const reading = () => import("./commands/reading.js");
const ciphers = () => import("./commands/ciphers.js");
const envelope = () => import("./commands/envelope.js");
const certificates = () => import("./commands/certificates.js");
const jwt = () => import("./commands/jwt.js");

const signatureForms = (name: "sign" | "verify"): Forms => ({
  "": from(() => import("./signature-formats/raw.js"), name),
  "--format cms": from(() => import("./signature-formats/cms.js"), name),
  "--format authenticode": from(() => import("./signature-formats/authenticode.js"), name),
});

/** The commands, under the headings of the help. */
export const GROUPS: Readonly<Record<string, Readonly<Record<string, Forms>>>> = {
  Signing: {
    sign: signatureForms("sign"),
    verify: signatureForms("verify"),
    csr: { "": from(certificates, "csr") },
    cert: { "": from(certificates, "cert") },
    "jwt sign": { "": from(jwt, "jwtSign") },
    "jwt verify": { "": from(jwt, "jwtVerify") },
    jwks: { "": from(jwt, "jwks") },
    "ssh-agent": { "": from(() => import("./commands/ssh-agent.js"), "sshAgent") },
  },
  Encryption: {
    encrypt: { "": from(envelope, "encrypt"), "--raw": from(ciphers, "encrypt") },
    decrypt: { "": from(envelope, "decrypt"), "--raw": from(ciphers, "decrypt") },
    rewrap: { "": from(envelope, "rewrap") },
    wrap: { "": from(ciphers, "wrap") },
    unwrap: { "": from(ciphers, "unwrap") },
  },
  Keys: {
    create: { "": from(keys, "create") },
    import: { "": from(keys, "importKey") },
    list: { "": from(reading, "list") },
    info: { "": from(reading, "info") },
    versions: { "": from(reading, "versions") },
    "public-key": { "": from(() => import("./commands/public-key.js"), "publicKey") },
    doctor: { "": from(() => import("./commands/doctor.js"), "doctor") },
  },
  Lifecycle: {
    rotate: { "": from(lifecycle, "rotate") },
    update: { "": from(keys, "update") },
    enable: { "": from(lifecycle, "enable") },
    disable: { "": from(lifecycle, "disable") },
    delete: { "": from(lifecycle, "deleteKey") },
    recover: { "": from(lifecycle, "recover") },
    purge: { "": from(lifecycle, "purge") },
    backup: { "": from(lifecycle, "backup") },
    restore: { "": from(lifecycle, "restore") },
  },
};

/** The commands by name. */
export const COMMANDS: ReadonlyMap<string, Forms> = new Map(Object.values(GROUPS).flatMap(Object.entries));

/** The form that these arguments select. */
export function selectForm(forms: Forms, args: readonly string[]): string {
  const flags = beforeTerminator(args);
  const selects = (form: string): boolean =>
    flags.some((arg, at) => [arg, arg.replace("=", " "), `${arg} ${flags[at + 1]}`].includes(form));
  return Object.keys(forms).find((form) => form !== "" && selects(form)) ?? "";
}
