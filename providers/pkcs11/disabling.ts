// PKCS#11 has no disabled state. A key is disabled by clearing every use, which the token then enforces on
// all programs; a data object notes which uses it had.
import { KeyhingeError } from "../../src/core/errors.js";
import { CKA, CKK, CKM, CKO, type Handle, type Template } from "./cryptoki.js";
import { failedWith, OUT_OF_STEP, resultOf } from "./failures.js";
import type { TokenKey } from "./keys.js";
import { partnersOf, type TokenObject } from "./objects.js";
import type { Session } from "./session.js";
import { publicUses } from "./templates.js";

const NOTE = { [CKA.CLASS]: CKO.DATA, [CKA.APPLICATION]: "keyhinge" };

/** The value of a note, as JSON. */
interface Note {
  format: 1;
  /** The key's `CKA_ID`, in hexadecimal. */
  id: string;
  /** The attributes that were cleared. */
  uses: number[];
  /** Whether this version was singled out, rather than disabled with the rest of its key. */
  alone: boolean;
}

/** The notes on a version. There is one, unless a change was cut short. */
export async function notesOn(session: Session, key: TokenObject): Promise<(Note & { handle: Handle })[]> {
  const notes: (Note & { handle: Handle })[] = [];
  for (const handle of await session.find({ ...NOTE, [CKA.LABEL]: key.label })) {
    const note = parseNote((await session.read(handle, [CKA.VALUE])).get(CKA.VALUE));
    if (note?.id === key.id.toString("hex")) notes.push({ ...note, handle });
  }
  return notes;
}

function parseNote(value: Buffer | undefined): Note | undefined {
  try {
    const note = JSON.parse(String(value)) as Note;
    return note.format === 1 && note.uses.every(Number.isInteger) ? note : undefined;
  } catch {
    return undefined;
  }
}

/** The uses that a version has, or had before it was disabled. */
export async function usesWhenEnabled(session: Session, key: TokenKey): Promise<ReadonlySet<number>> {
  const noted = (await notesOn(session, key)).flatMap((note) => note.uses);
  return new Set([...key.uses, ...noted]);
}

/** Disables a version. The note is written first, so that the key can be enabled however far this gets. */
export async function disable(session: Session, key: TokenKey, alone: boolean): Promise<void> {
  const earlier = await notesOn(session, key);
  const uses = await usesWhenEnabled(session, key);
  if (uses.size === 0) return;
  const note: Note = {
    format: 1,
    id: key.id.toString("hex"),
    uses: [...uses],
    alone: alone || (key.uses.size === 0 && earlier.some((each) => each.alone)),
  };
  const stored = { [CKA.TOKEN]: true, [CKA.PRIVATE]: true, [CKA.LABEL]: key.label };
  await session.create({ ...NOTE, ...stored, [CKA.VALUE]: JSON.stringify(note) });
  await setUses(session, key, uses, false);
  for (const { handle } of earlier) await session.destroy(handle);
}

/** Gives a version its uses back. Unless it is `singledOut`, one that was disabled by itself stays so. */
export async function enable(session: Session, key: TokenKey, singledOut: boolean): Promise<void> {
  const notes = await notesOn(session, key);
  if (notes.length === 0) {
    if (key.uses.size > 0 || !singledOut) return;
    throw new KeyhingeError(
      "UNSUPPORTED",
      "Another tool took this key's uses away, and nothing says which it had. Give them back with that tool.",
    );
  }
  if (!singledOut && notes.some((note) => note.alone)) return;
  await setUses(session, key, new Set(notes.flatMap((note) => note.uses)), true);
  for (const { handle } of notes) await session.destroy(handle);
}

async function setUses(
  session: Session,
  key: TokenKey,
  uses: ReadonlySet<number>,
  value: boolean,
): Promise<void> {
  const template = (some: ReadonlySet<number>): Template =>
    Object.fromEntries([...some].map((use) => [use, value]));
  await session.set(key.handle, template(uses));
  if (key.objectClass !== CKO.PRIVATE_KEY || publicUses(uses).size === 0) return;
  // For those who look at the key without a PIN.
  for (const { handle, label } of await partnersOf(session, key, CKO.PUBLIC_KEY))
    if (label === key.label) await session.set(handle, template(publicUses(uses)));
}

/** Some HSMs let a use be cleared but never set again. A throwaway key shows that, before a real one is lost. */
export async function refuseIfIrreversible(session: Session): Promise<void> {
  let trial: Handle | undefined;
  try {
    trial = await session.generateKey(CKM.AES_KEY_GEN, {
      [CKA.CLASS]: CKO.SECRET_KEY,
      [CKA.KEY_TYPE]: CKK.AES,
      [CKA.TOKEN]: false,
      [CKA.VALUE_LEN]: 32,
      [CKA.SENSITIVE]: true,
      [CKA.DECRYPT]: true,
    });
    await session.set(trial, { [CKA.DECRYPT]: false });
    await session.set(trial, { [CKA.DECRYPT]: true });
  } catch (error) {
    if (!resultOf(error) || failedWith(error, ...OUT_OF_STEP)) throw error;
    throw new KeyhingeError(
      "UNSUPPORTED",
      `This token might never let the key be enabled again (CKR_${resultOf(error)} in a trial), so it was left as it is. Use the vendor's tool.`,
    );
  } finally {
    if (trial) await session.destroy(trial);
  }
}
