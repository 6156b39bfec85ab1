#!/usr/bin/env bash
# needed-by: softhsm
source "$(dirname "$0")/../support/install.sh"
checkout=$(cd "$(dirname "$0")/../../.." && pwd)

debian_packages softhsm2 opensc gnutls-bin openssl g++ make python3

# pkcs11js needs a compiler, so it is no development dependency: `npm ci` must work with Node alone.
build_pkcs11js() {
  echo '{ "private": true, "allowScripts": { "pkcs11js": true } }' >package.json
  npm install --no-audit --no-fund "pkcs11js@$1"
  node -e 'require("pkcs11js")'
}
once pkcs11js build_pkcs11js 2.1.7

# An import finds packages only in node_modules. The next `npm ci` takes the link away again.
[[ -e $checkout/node_modules/pkcs11js ]] ||
  ln -sfn "$KEYHINGE_TEST_CACHE/pkcs11js/node_modules/pkcs11js" "$checkout/node_modules/pkcs11js"
