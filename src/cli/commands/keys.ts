import { pending } from "../pending.js";

export const create = pending;
export const importKey = pending;
export const update = pending;
