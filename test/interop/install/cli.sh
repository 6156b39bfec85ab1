#!/usr/bin/env bash
# needed-by: interop/cli/
source "$(dirname "$0")/../support/install.sh"

# bsdutils has script(1), which gives a command a terminal.
debian_packages openssl openssh-client bsdutils
