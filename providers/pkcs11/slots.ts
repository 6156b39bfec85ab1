import { type Binding, CKF, type Handle, type TokenInfo, toBigInt } from "./cryptoki.js";
import { GONE, ignoring } from "./failures.js";
import { formatAttributes, type TokenAttributes } from "./uri.js";

/** A slot, and the token in it if there is one. */
export interface Slot {
  readonly id: Handle;
  /** What a URI can select it by. */
  readonly attributes: TokenAttributes;
  /** A card or USB token, which does one thing at a time. */
  readonly removable: boolean;
  /** Absent if the slot is empty, or its token has not been initialized. */
  readonly token: TokenInfo | undefined;
}

/** Fixed-width text, less the spaces or zeros that fill it. */
const trimmed = (text: string): string => text.replace(/\0.*/s, "").trimEnd();

/** Every slot of a module. */
export async function readSlots(binding: Binding): Promise<Slot[]> {
  const library = await binding.call("C_GetInfo");
  const slots: Slot[] = [];
  for (const id of await binding.call("C_GetSlotList", false)) {
    const slot = await binding.call("C_GetSlotInfo", id).catch(ignoring("SLOT_ID_INVALID", "DEVICE_ERROR"));
    if (!slot) continue;
    // A card that this module cannot read must not hide those in other readers.
    const found =
      slot.flags & CKF.TOKEN_PRESENT
        ? await binding.call("C_GetTokenInfo", id).catch(ignoring(...GONE, "DEVICE_ERROR"))
        : undefined;
    const token = found && found.flags & CKF.TOKEN_INITIALIZED ? found : undefined;
    const attributes = {
      ...(token && identifyingAttributes(token)),
      "slot-id": String(toBigInt(id)),
      "slot-description": trimmed(slot.slotDescription),
      "slot-manufacturer": trimmed(slot.manufacturerID),
      "library-description": trimmed(library.libraryDescription),
      "library-manufacturer": trimmed(library.manufacturerID),
      "library-version": `${library.libraryVersion.major}.${library.libraryVersion.minor}`,
    };
    slots.push({ id, attributes, removable: (slot.flags & CKF.REMOVABLE_DEVICE) !== 0, token });
  }
  return slots;
}

function identifyingAttributes(token: TokenInfo): TokenAttributes {
  return {
    token: trimmed(token.label),
    serial: trimmed(token.serialNumber),
    manufacturer: trimmed(token.manufacturerID),
    model: trimmed(token.model),
  };
}

/** Tells a token from any other, whichever slot it is in. */
export function identityOf(token: TokenInfo): string {
  return formatAttributes(identifyingAttributes(token));
}

/** Whether a slot has every attribute that a URI asks for. */
export function matches(slot: Slot, wanted: TokenAttributes): boolean {
  return Object.entries(wanted).every(
    ([name, value]) => slot.attributes[name as keyof TokenAttributes] === value,
  );
}

/** The part of a URI that selects this slot's token, or the slot if it is empty. */
export function nameOf({ token, attributes }: Slot): string {
  return formatAttributes(
    token ? { token: attributes.token, serial: attributes.serial } : { "slot-id": attributes["slot-id"] },
  );
}
