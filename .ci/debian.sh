#!/bin/sh
# Makes the Debian 12 mail server that tests/boot starts under systemd, unless it is there already.
# It has Postfix, and neither Python nor a compiler. What the tests go on to install is in a
# repository inside it, because it runs without a network.
set -eu

tree=${DNSBL_PEERS:-/var/cache/dnsbl-peers}/debian
installed=systemd-sysv,dbus,sudo,ca-certificates,postfix,swaks
offered="unbound dns-root-data bind9-dnsutils libldap-2.5-0 libsasl2-2
    python3-venv python3-dev gcc libc6-dev slapd ldap-utils zsh fish"

cmp -s "$0" "$tree/made-by.sh" && exit
rm -rf "$tree" "$tree.draft"
mkdir -p "$tree.draft"
set --
for file in /etc/apt/sources.list /etc/apt/sources.list.d/debian.sources; do
    [ ! -s $file ] || set -- "$@" $file
done

# Its mounts end with the namespace.
# shellcheck disable=SC2016
OFFERED=$offered unshare --mount --propagation private \
    mmdebstrap --quiet --mode=root --variant=apt --include=$installed \
    --dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/locale/*' \
    --essential-hook='printf "%s\n" "postfix postfix/main_mailer_type select Internet Site" \
        "postfix postfix/mailname string example.org" | chroot "$1" debconf-set-selections' \
    --customize-hook='mkdir "$1/srv/packages" && APT_CONFIG=$MMDEBSTRAP_APT_CONFIG \
        apt-get -qq -o "Dir::Cache::archives=$1/srv/packages" --download-only install $OFFERED' \
    bookworm "$tree.draft" "$@"

(
    cd "$tree.draft"
    (cd srv/packages && dpkg-scanpackages . >Packages 2>/dev/null)
    rm -f etc/apt/sources.list.d/* etc/resolv.conf
    echo 'deb [trusted=yes] file:/srv/packages ./' >etc/apt/sources.list
    echo 'APT::Get::Assume-Yes "true";' >etc/apt/apt.conf.d/90yes
    echo 'debconf debconf/frontend select Noninteractive' | chroot . debconf-set-selections
    echo 'nameserver 192.0.2.53' >etc/resolv.conf
    echo mx >etc/hostname
    printf '127.0.0.1 localhost\n203.0.113.1 mx.example.org mx\n' >etc/hosts
    chroot . postconf -e myhostname=mx.example.org 'mydestination=example.org, localhost'
    chroot . useradd --create-home --shell /bin/bash alice
    echo 'alice ALL=(ALL) NOPASSWD: ALL' >etc/sudoers.d/alice
    chroot . apt-get -qq update
)
cp "$0" "$tree.draft/made-by.sh"
mv -T "$tree.draft" "$tree"
echo "made $tree"
