# Installs and builds what a script lacks, and says so. Source this from the project's root.

say() { echo "== $*" >&2; }

die() {
  echo "$*" >&2
  exit 1
}

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Shows a command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) && return
  echo "$output" >&2
  return 1
}

is_installed() {
  [[ $(dpkg-query --show --showformat='${db:Status-Status}\n' "$1" 2>/dev/null) =~ (^|$'\n')installed ]]
}

# Packages enable and start their services through four helpers, which do nothing during this call.
install_without_services() {
  local helpers name status=0
  helpers=$(mktemp -d)
  for name in deb-systemd-helper deb-systemd-invoke invoke-rc.d update-rc.d; do
    ln -s /bin/true "$helpers/$name"
  done
  as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
    apt-get install --yes --no-install-recommends --no-remove -o DPkg::Lock::Timeout=300 \
    -o "DPkg::Path=$helpers:/usr/sbin:/usr/bin:/sbin:/bin" "$@" || status=$?
  rm -r "$helpers"
  return "$status"
}

# need_packages NAME...: Debian packages.
need_packages() {
  local name missing=()
  if ! command -v apt-get >/dev/null; then
    say "This is not Debian, so install the equivalents of these yourself: $*"
    return
  fi
  for name; do is_installed "$name" || missing+=("$name"); done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || command -v sudo >/dev/null ||
    die "Packages are missing and there is no sudo. As root, run: apt-get install ${missing[*]}"
  say "Installing Debian packages, without starting any service: ${missing[*]}"
  # One unreachable source fails the update, though the others may have all that we need.
  quietly as_root apt-get update || say "Going on with the package lists that are here"
  quietly install_without_services "${missing[@]}" || die "Could not install: ${missing[*]}"
}

# need_lab_packages [NAME...]: what the gateway and test/network/support run, and any others.
need_lab_packages() {
  [[ $(uname -m) != x86_64 ]] || set -- libipsec-mb-dev "$@"
  need_packages ethtool iperf3 iproute2 iputils-ping mount nftables tcpdump util-linux "$@"
}

need_strongswan() {
  need_packages strongswan-charon strongswan-swanctl libcharon-extra-plugins libcharon-extauth-plugins \
    libstrongswan-standard-plugins libstrongswan-extra-plugins
}

modules_match_lockfile() {
  node --eval '
    const installed = require("./node_modules/.package-lock.json").packages;
    const locked = Object.entries(require("./package-lock.json").packages);
    const matches = ([path, { version, optional }]) =>
      path === "" || optional || installed[path]?.version === version;
    process.exit(locked.every(matches) ? 0 : 1);' 2>/dev/null
}

# Install scripts stay off: only addons that the tests use need one.
need_modules() {
  modules_match_lockfile && return
  say "Installing npm packages"
  quietly npm ci --include=dev --ignore-scripts --no-audit --no-fund || die "npm ci failed"
}

# need_addon NAME: an npm package that compiles when it is installed.
need_addon() {
  node --eval "require('$1')" 2>/dev/null && return
  need_packages g++ make python3
  say "Compiling $1"
  # Given Node's own headers, node-gyp downloads none.
  local prefix
  prefix=$(node --print 'path.resolve(process.execPath, "../..")')
  [[ -f $prefix/include/node/node.h ]] || prefix=
  npm_config_nodedir=${npm_config_nodedir:-$prefix} quietly npm rebuild "$1" --ignore-scripts=false ||
    die "Could not compile $1"
}

build() {
  say "Building"
  node scripts/build.js
}
