#!/bin/bash
# npm run demo: a tunnel between two gateways, in network namespaces of its own if it can make them.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/prepare.sh

(need_packages iproute2 iputils-ping mount nftables util-linux) || say "Going on without them"
need_modules
build
exec node scripts/demo/main.js
