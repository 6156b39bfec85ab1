import { pending } from "../pending.js";

export const list = pending;
export const info = pending;
export const versions = pending;
