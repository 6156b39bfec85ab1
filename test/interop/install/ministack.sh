#!/usr/bin/env bash
# needed-by: startMiniStack
source "$(dirname "$0")/../support/install.sh"

python_environment ministack 3.10 ministack==1.5.33 cryptography==46.0.5
