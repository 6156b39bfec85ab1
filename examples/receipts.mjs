// An application's signing code. It takes a Key, so it neither knows nor cares where the key is held:
//   const receipts = receiptsSignedBy(await openKey(process.env.RECEIPT_KEY));

/** Issues and checks receipts of the form `order.signature`, both in base64url. */
export function receiptsSignedBy(key) {
  return {
    async issue(order) {
      const body = Buffer.from(JSON.stringify(order));
      const { signature } = await key.sign(body);
      return [body, signature].map((part) => Buffer.from(part).toString("base64url")).join(".");
    },

    /** The order, or undefined for a forgery. An outage throws, so it is never mistaken for one. */
    async check(receipt) {
      const [body, signature] = receipt.split(".").map((part) => Buffer.from(part, "base64url"));
      return signature && (await key.verify(body, signature)) ? JSON.parse(body) : undefined;
    },
  };
}
