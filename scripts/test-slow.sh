#!/bin/bash
# npm run test:slow: every *.slow.js. These fetch other programs, or take too long for npm test.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/testing.sh

prepare_tests bird2 keepalived openiked prometheus python3-cryptography-vectors python3-gi gir1.2-nm-1.0 \
  curl dnsmasq-base netcat-openbsd openssh-client openssh-server postgresql
scripts/guest-image.sh >/dev/null
run_tests .slow.js 900
