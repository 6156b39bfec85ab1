#!/usr/bin/env bash
# needed-by: support/certomancer
source "$(dirname "$0")/../support/install.sh"

python_environment certomancer 3.10 'certomancer[web-api]==0.16.0' certomancer-csc-dummy==0.4.2
