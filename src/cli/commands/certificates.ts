import { pending } from "../pending.js";

export const csr = pending;
export const cert = pending;
