#!/bin/sh
# Builds the Debian package into dist/, or into the directory given. Needs no root.
# It works on a copy, because Debian's tools want debian/ at the top and write beside it.
set -eu
umask 022

source=$(cd "$(dirname "$0")/../.." && pwd)
output=${1:-$source/dist}
command -v dpkg-buildpackage >/dev/null || {
    echo "build.sh: install build-essential first; docs/install.md names the other packages" >&2
    exit 1
}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

mkdir -p "$work/source" "$output"
tar -C "$source" -c --exclude __pycache__ --exclude '*.so' \
    pyproject.toml setup.py README.md LICENSE dnsbl_server deploy docs | tar -C "$work/source" -x
cd "$work/source"
cp -R deploy/debian .

# The time makes each build an upgrade of the one before, which brings newer libraries.
now=${SOURCE_DATE_EPOCH:-$(date +%s)}
version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' dnsbl_server/__init__.py)
cat >debian/changelog <<END
dnsbl-server ($version+$(date -u -d "@$now" +%Y%m%d.%H%M%S)) unstable; urgency=medium

  * Build version $version with the current releases of its libraries.

 -- $(sed -n 's/^Maintainer: //p' debian/control)  $(date -R -d "@$now")
END
dpkg-buildpackage --build=binary --no-sign
rm -f "$output"/dnsbl-server_*.deb
mv "$work"/dnsbl-server_*.deb "$output"
echo "Built" "$output"/dnsbl-server_*.deb
