win:
  signtoolOptions:
    sign: ./sign.mjs
    # By default the hook is called twice for each file, the first time for SHA-1.
    signingHashAlgorithms: [sha256]
    # The certificate's common name, which electron-updater demands of each update.
    publisherName: Acme Inc
