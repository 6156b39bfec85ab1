#!/usr/bin/env bash
# needed-by: key-files/
source "$(dirname "$0")/../support/install.sh"

debian_packages openssl openssh-client gnutls-bin libnss3-tools putty-tools
command -v keytool >/dev/null || debian_packages default-jre-headless
