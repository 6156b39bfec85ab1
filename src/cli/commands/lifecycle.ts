import { pending } from "../pending.js";

export const rotate = pending;
export const enable = pending;
export const disable = pending;
export const deleteKey = pending;
export const recover = pending;
export const purge = pending;
export const backup = pending;
export const restore = pending;
