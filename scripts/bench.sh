#!/bin/bash
# npm run bench: espgate against its peers. `npm run bench -- --help` lists the options.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/prepare.sh

need_lab_packages openssl openvpn wireguard-go wireguard-tools
need_strongswan
need_modules
build
[[ ${1:-} != userspace ]] || exec node test/bench/userspace.js "${@:2}"
exec node test/bench/main.js "$@"
