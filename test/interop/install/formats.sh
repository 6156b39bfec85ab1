#!/usr/bin/env bash
# needed-by: interop/formats
source "$(dirname "$0")/../support/install.sh"

debian_packages age openssh-client openssh-server git xmlsec1 poppler-utils bsdutils
# sshd demands this folder when it runs as root, and only a service manager would make it.
if ((EUID == 0)); then mkdir -p /run/sshd; fi
