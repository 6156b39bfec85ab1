import { pending } from "../pending.js";

export const sign = pending;
export const verify = pending;
