import { pending } from "../pending.js";

export const doctor = pending;
