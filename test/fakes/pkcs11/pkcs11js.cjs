// Stands in for pkcs11js and a module behind it. It is CommonJS so that a child process can load it too.
// What would crash a real module is noted in `crashes`.
const { randomBytes } = require("node:crypto");
const { readFileSync } = require("node:fs");
const { deserialize } = require("node:v8");
const { A, M, decrypt, encrypt, fail, generatePair, sign } = require("./mechanisms.cjs");

const FLAGS = { LOGIN_REQUIRED: 0x4, INITIALIZED: 0x400, FINAL_TRY: 0x20000, LOCKED: 0x40000 };
const SECRET_PARTS = [A.VALUE, 0x123, 0x124, 0x125];

const toHandle = (number) => Buffer.from(BigUint64Array.of(BigInt(number)).buffer);
const fromHandle = (handle) => Number(handle.readBigUInt64LE());
const toObject = (template) =>
  Object.fromEntries(
    template.map(({ type, value }) => [type, Buffer.isBuffer(value) ? Buffer.from(value) : value]),
  );
const toBytes = (value) =>
  typeof value === "number"
    ? toHandle(value)
    : typeof value === "boolean"
      ? Buffer.of(value)
      : Buffer.from(value);

/** The modules that tests in this process control, by path. Any other is read from its file. */
const devices = new Map();

/** A token, with what a test may change. Its objects are records of attributes. */
function makeToken(settings) {
  const token = {
    label: "test",
    serial: "0001",
    pin: "",
    triesLeft: 3,
    wrongPins: 0,
    flags: 0,
    maxSessions: 0,
    objects: [],
  };
  return { ...token, mechanisms: Object.values(M), logins: [], ...settings };
}

/** A module's state. `slots` holds a token or nothing for each slot. */
function makeDevice(slots) {
  return { slots, sessions: new Map(), calls: [], crashes: [], faults: {}, running: 0, mostRunning: 0 };
}

class PKCS11 {
  load(path) {
    const content = readFileSync(path);
    if (content[0] !== 0xff) throw new Error(`${path}: invalid ELF header`);
    const device = devices.get(path) ?? Object.assign(makeDevice(), deserialize(content));
    this.device = device;
    for (const name of Object.getOwnPropertyNames(PKCS11.prototype).filter((each) => each.startsWith("C_"))) {
      const method = this[name].bind(this);
      this[name] = (...args) => {
        device.calls.push(name);
        const fault = device.faults[name]?.shift();
        if (fault === "hang") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
        if (fault === "crash") process.kill(process.pid, "SIGKILL");
        if (fault && name.endsWith("Async")) this.#session(args[0]).operation = undefined;
        if (fault) fail(fault);
        if (!device.initialized && name !== "C_Initialize") fail("CRYPTOKI_NOT_INITIALIZED");
        return method(...args);
      };
    }
  }

  C_Initialize({ flags }) {
    const { device } = this;
    if (device.initialized) fail("CRYPTOKI_ALREADY_INITIALIZED");
    if (device.cannotLock && flags & 2) fail("CANT_LOCK");
    Object.assign(device, { initialized: true, locking: (flags & 2) !== 0, seenSlots: [...device.slots] });
  }

  C_Finalize() {
    if (this.device.running > 0) this.device.crashes.push("finalized with calls in flight");
    for (const handle of [...this.device.sessions.keys()]) this.#close(handle);
    this.device.initialized = false;
  }

  C_GetInfo() {
    return {
      manufacturerID: "Fake  ",
      libraryDescription: "Fake module  ",
      libraryVersion: { major: 1, minor: 2 },
    };
  }

  C_GetSlotList() {
    return this.device.slots.map((_, index) => toHandle(index));
  }

  C_GetSlotInfo(slot) {
    const flags = (this.#tokenIn(slot) ? 1 : 0) | (this.device.removable ? 2 : 0);
    return { slotDescription: `Reader ${fromHandle(slot)}  `, manufacturerID: "Fake\0\0", flags };
  }

  C_GetTokenInfo(slot) {
    const token = this.#tokenIn(slot) ?? fail("TOKEN_NOT_PRESENT");
    const tries = [FLAGS.LOCKED, FLAGS.FINAL_TRY][token.triesLeft] ?? 0;
    return {
      label: token.label.padEnd(32),
      manufacturerID: "Fake".padEnd(32),
      model: "Card".padEnd(16),
      serialNumber: token.serial.padEnd(16),
      flags:
        FLAGS.INITIALIZED | (token.pin && !token.hidesLogin ? FLAGS.LOGIN_REQUIRED : 0) | tries | token.flags,
      maxSessionCount: token.hidesMaxSessions ? 0xffffffff : token.maxSessions,
      maxRwSessionCount: 0,
      maxPinLen: token.pin && !token.hidesPinLength ? 64 : 0,
    };
  }

  C_GetMechanismList(slot) {
    return this.#tokenIn(slot).mechanisms;
  }

  C_OpenSession(slot, flags) {
    const token = this.#tokenIn(slot) ?? fail("TOKEN_NOT_PRESENT");
    const { sessions } = this.device;
    if (token.readOnly && flags & 2) fail("TOKEN_WRITE_PROTECTED");
    if (token.maxSessions && sessions.size >= token.maxSessions) fail("SESSION_COUNT");
    // The lowest free number, so that a dead session's comes round again.
    let number = 1;
    while (sessions.has(number)) number++;
    sessions.set(number, { token, writable: (flags & 2) !== 0 });
    return toHandle(number);
  }

  C_CloseSession(handle) {
    this.#session(handle);
    this.#close(fromHandle(handle));
  }

  C_GetSessionInfo(handle) {
    const { token, writable } = this.#session(handle);
    return { state: (writable ? 2 : 0) + (token.loggedIn ? 1 : 0) };
  }

  C_Login(handle, userType, pin) {
    const session = this.#session(handle);
    const { token } = session;
    if (userType === 1 && token.loggedIn) fail("USER_ALREADY_LOGGED_IN");
    if (userType === 2 && !session.operation) fail("OPERATION_NOT_INITIALIZED");
    token.logins.push(pin);
    if (token.triesLeft === 0) fail("PIN_LOCKED");
    if ((token.typedOnPad ?? pin) !== ((userType === 2 && token.keyPin) || token.pin)) {
      token.triesLeft--;
      token.wrongPins++;
      fail(token.wrongPinResult ?? "PIN_INCORRECT");
    }
    token.triesLeft = 3;
    if (userType === 2) session.operation.authenticated = true;
    else token.loggedIn = true;
  }

  C_FindObjectsInit(handle, template) {
    const session = this.#session(handle);
    if (session.found) fail("OPERATION_ACTIVE");
    const fits = (object) =>
      template.every(({ type, value }) => type in object && toBytes(object[type]).equals(toBytes(value)));
    const { objects, loggedIn } = session.token;
    session.found = objects.flatMap((object, index) =>
      object && (loggedIn || !object[A.PRIVATE]) && fits(object) ? toHandle(index) : [],
    );
  }

  C_FindObjects(handle, most) {
    // A module may give fewer than it was asked for.
    return this.#session(handle).found.splice(0, Math.min(most, 3));
  }

  C_FindObjectsFinal(handle) {
    this.#session(handle).found = undefined;
  }

  C_GetAttributeValue(handle, objectHandle, template) {
    const object = this.#object(handle, objectHandle);
    return template.map(({ type }) => {
      if (object[A.SENSITIVE] && SECRET_PARTS.includes(type)) fail("ATTRIBUTE_SENSITIVE");
      const isLength = type === A.VALUE_LEN && object[A.CLASS] === 4;
      return {
        type,
        value: toBytes(isLength ? object[A.VALUE].length : (object[type] ?? fail("ATTRIBUTE_TYPE_INVALID"))),
      };
    });
  }

  C_SetAttributeValue(handle, objectHandle, template) {
    if (this.#session(handle).token.usesOnlyShrink && template.some(({ value }) => value === true))
      fail("ATTRIBUTE_READ_ONLY");
    Object.assign(this.#object(handle, objectHandle), toObject(template));
  }

  C_CreateObject(handle, template) {
    return this.#add(handle, toObject(template));
  }

  C_DestroyObject(handle, objectHandle) {
    this.#object(handle, objectHandle);
    this.#session(handle).token.objects[fromHandle(objectHandle)] = undefined;
  }

  C_GenerateKeyAsync(handle, _mechanism, template) {
    const object = toObject(template);
    return this.#inBackground(handle, () =>
      this.#add(handle, { ...object, [A.VALUE]: randomBytes(object[A.VALUE_LEN]) }),
    );
  }

  C_GenerateKeyPairAsync(handle, { mechanism }, ...templates) {
    const objects = templates.map(toObject);
    return this.#inBackground(handle, () => {
      const [publicKey, privateKey] = generatePair(mechanism, objects[0]).map((values, index) =>
        this.#add(handle, { ...objects[index], ...values }),
      );
      return { publicKey, privateKey };
    });
  }

  C_SignInit(handle, mechanism, key) {
    this.#begin(handle, mechanism, key, A.SIGN);
  }

  C_EncryptInit(handle, mechanism, key) {
    this.#begin(handle, mechanism, key, A.ENCRYPT);
  }

  C_DecryptInit(handle, mechanism, key) {
    this.#begin(handle, mechanism, key, A.DECRYPT);
  }

  C_SignAsync(handle, input, output) {
    return this.#finish(handle, output, (mechanism, key, token) => {
      const signature = sign(mechanism, key, input);
      return token.dropsLeadingZeros ? signature.subarray(signature.findIndex(Boolean)) : signature;
    });
  }

  C_EncryptAsync(handle, input, output) {
    return this.#finish(handle, output, (mechanism, key, token) => {
      if (token.iv === "overwritten") randomBytes(12).copy(mechanism.parameter.iv);
      if (token.iv === "ignored") return encrypt({ parameter: { iv: randomBytes(12) } }, key, input);
      return encrypt(mechanism, key, input);
    });
  }

  C_DecryptAsync(handle, input, output) {
    return this.#finish(handle, output, (mechanism, key, token) =>
      decrypt(mechanism, key, input, token.oaepHash),
    );
  }

  C_WrapKey(handle, mechanism, wrapping, key) {
    return encrypt(
      mechanism,
      this.#key(handle, mechanism, wrapping, A.WRAP),
      this.#object(handle, key)[A.VALUE],
    );
  }

  C_UnwrapKey(handle, mechanism, key, input, template) {
    const value = decrypt(mechanism, this.#key(handle, mechanism, key, A.UNWRAP), input);
    const policy = this.#session(handle).token.keepsUnwrapped && { [A.SENSITIVE]: true };
    return this.#add(handle, { ...toObject(template), ...policy, [A.VALUE]: value });
  }

  #tokenIn(slot) {
    const { slots, seenSlots, scansOnlyAtStart } = this.device;
    const token = slots[fromHandle(slot)];
    return !scansOnlyAtStart || seenSlots[fromHandle(slot)] === token ? token : undefined;
  }

  #session(handle) {
    const session = this.device.sessions.get(fromHandle(handle)) ?? fail("SESSION_HANDLE_INVALID");
    if (session.busy) this.device.crashes.push("a second call on a busy session");
    if (!this.device.locking && this.device.running > 0)
      this.device.crashes.push("two threads without locks");
    return session;
  }

  #close(number) {
    const { sessions } = this.device;
    const { token } = sessions.get(number);
    sessions.delete(number);
    if (![...sessions.values()].some((session) => session.token === token)) token.loggedIn = false;
  }

  #object(handle, objectHandle) {
    const { objects, loggedIn } = this.#session(handle).token;
    const object = objects[fromHandle(objectHandle)];
    return object && (loggedIn || !object[A.PRIVATE]) ? object : fail("OBJECT_HANDLE_INVALID");
  }

  #add(handle, object) {
    const { token, writable } = this.#session(handle);
    if (object[A.TOKEN] && !writable) fail("SESSION_READ_ONLY");
    return toHandle(token.objects.push(object) - 1);
  }

  #key(handle, { mechanism }, keyHandle, use) {
    const { token } = this.#session(handle);
    const key = this.#object(handle, keyHandle);
    if (token.pin && !token.loggedIn) fail("USER_NOT_LOGGED_IN");
    if (!token.mechanisms.includes(mechanism)) fail("MECHANISM_INVALID");
    return key[use] ? key : fail("KEY_FUNCTION_NOT_PERMITTED");
  }

  #begin(handle, mechanism, keyHandle, use) {
    const session = this.#session(handle);
    if (session.operation) fail("OPERATION_ACTIVE");
    session.operation = { mechanism, key: this.#key(handle, mechanism, keyHandle, use) };
  }

  #finish(handle, output, work) {
    const session = this.#session(handle);
    const { mechanism, key, authenticated } = session.operation ?? fail("OPERATION_NOT_INITIALIZED");
    return this.#inBackground(handle, () => {
      session.operation = undefined;
      if (key[A.ALWAYS_AUTHENTICATE] && !authenticated) fail("USER_NOT_LOGGED_IN");
      const result = work(mechanism, key, session.token);
      if (result.length > output.length) fail("BUFFER_TOO_SMALL");
      return output.subarray(0, result.copy(output));
    });
  }

  /** Takes a turn of the event loop, and as long as a test holds the device. */
  async #inBackground(handle, work) {
    const { device } = this;
    const session = this.#session(handle);
    session.busy = true;
    device.mostRunning = Math.max(device.mostRunning, ++device.running);
    await new Promise(setImmediate);
    await device.held;
    session.busy = false;
    device.running--;
    if (device.sessions.get(fromHandle(handle)) !== session) fail("DEVICE_REMOVED");
    return work();
  }
}

module.exports = { PKCS11, devices, makeDevice, makeToken };
