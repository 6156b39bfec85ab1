import { pending } from "../pending.js";

export const encrypt = pending;
export const decrypt = pending;
export const rewrap = pending;
