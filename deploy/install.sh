#!/bin/sh
# Installs dnsbl-server from this checkout as a systemd service, or upgrades it. Asks nothing.
# The running version is replaced only once the new one is built and has read the configuration.
set -eu
umask 022

usage="usage: $0 [--zone NAME] [--ldap] [--notify]
       $0 --uninstall [--purge]
  --zone NAME  the list's DNS name, such as bl.example.org; needed the first time
  --ldap       also install LDAP support; upgrades keep it
  --notify     also install Apprise, for notifications; upgrades keep it
  --uninstall  stop the services and remove the program; its configuration and data stay
  --purge      with --uninstall: delete those too"
source=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-/usr/bin/python3}
home=/opt/dnsbl
zone='' ldap='' notify='' uninstall='' purge=''
# shellcheck source=deploy/common.sh
. "$source/deploy/common.sh"

read_arguments() {
    while [ $# -gt 0 ]; do
        case $1 in
        --zone) [ $# -gt 1 ] || fail "$usage" 2; zone=$2; shift ;;
        --zone=*) zone=${1#*=} ;;
        --ldap) ldap=ldap ;;
        --notify) notify=notify ;;
        --uninstall) uninstall=yes ;;
        --purge) purge=yes ;;
        -h | --help) echo "$usage"; exit ;;
        *) fail "$usage" 2 ;;
        esac
        shift
    done
    if [ -n "$uninstall" ]; then
        [ -z "$zone$ldap$notify" ] || fail "$usage" 2
    elif [ -n "$purge" ]; then
        fail "$usage" 2
    fi
    [ "$(id -u)" = 0 ] || fail "run it as root"
    [ -n "$zone$uninstall" ] || [ -e $config ] || fail "$usage" 2
    if has_package dnsbl-server; then
        fail "the package dnsbl-server is installed: upgrade or remove it with apt"
    fi
    if $home/current/bin/python -c 'import ldap' 2>/dev/null; then ldap=ldap; fi
    if $home/current/bin/python -c 'import apprise' 2>/dev/null; then notify=notify; fi
}

has_package() {
    dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed'
}

install_packages() {
    command -v apt-get >/dev/null || return 0
    set --
    for package in python3-venv python3-dev gcc libc6-dev ${ldap:+libldap-dev libsasl2-dev}; do
        has_package "$package" || set -- "$@" "$package"
    done
    [ $# -gt 0 ] || return 0
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@"
}

build_release() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "$python is not Python 3.11 or later; name one in \$PYTHON"
    mkdir -p $home
    release=$(mktemp -d $home/release-XXXXXX)
    trap '[ "$(readlink $home/current)" = "$release" ] || rm -rf "$release"' EXIT
    trap 'exit 1' HUP INT TERM
    chmod 755 "$release"
    echo "Building in $release"
    "$python" -m venv "$release"
    # From a copy, so that the build leaves no files of root's in the checkout.
    mkdir "$release/source"
    (cd "$source" && cp -R pyproject.toml setup.py README.md LICENSE dnsbl_server "$release/source")
    extras=$ldap${ldap:+${notify:+,}}$notify
    # Debian 12's pip would run pytricia's setup.py with the environment's old setuptools.
    "$release/bin/pip" install --quiet --disable-pip-version-check --use-pep517 \
        "$release/source${extras:+[$extras]}"
    rm -r "$release/source"
    chmod -R a+rX "$release"
    dnsbl=$release/bin/dnsbl
}

switch_release() {
    previous=$(readlink $home/current || true)
    ln -sfn "$release" $home/next
    mv -T $home/next $home/current
    ln -sf $home/current/bin/dnsbl $home/current/bin/dnsbl-rbldnsd /usr/local/bin/
    for old in "$home"/release-*; do
        [ "$old" = "$release" ] || [ "$old" = "$previous" ] || rm -rf "$old"
    done
}

start_services() {
    # An upgrade leaves stopped or disabled what the administrator has.
    set --
    for unit in dnsbl.service dnsbl-monitor.service dnsbl-notify.timer; do
        [ -e /etc/systemd/system/$unit ] || set -- "$@" $unit
    done
    install -D -m 644 -t /etc/systemd/system "$source"/deploy/systemd/dnsbl*.*
    if [ $# -gt 0 ] && command -v systemctl >/dev/null; then
        systemctl --quiet enable "$@"
    fi
    if ! has_systemd; then
        echo "systemd is not running, so no service was started."
        return
    fi
    systemctl daemon-reload
    systemctl try-restart dnsbl dnsbl-monitor dnsbl-web
    [ $# = 0 ] || systemctl start "$@"
}

remove_program() {
    for file in "$source"/deploy/systemd/dnsbl*.*; do
        unit=${file##*/}
        [ -e "/etc/systemd/system/$unit" ] || continue
        if has_systemd; then systemctl stop "$unit"; fi
        rm -f "/etc/systemd/system/$unit" /etc/systemd/system/*.wants/"$unit"
    done
    if has_systemd; then systemctl daemon-reload; fi
    for link in /usr/local/bin/dnsbl /usr/local/bin/dnsbl-rbldnsd; do
        case $(readlink $link) in "$home"/*) rm $link ;; esac
    done
    rm -rf $home/current $home/release-*
    [ ! -d $home ] || rmdir --ignore-fail-on-non-empty $home
    echo "Removed dnsbl-server. Take its zone out of your mail server's and resolver's settings."
    if [ -n "$purge" ]; then
        rm -rf /etc/dnsbl $state /var/lib/dnsbl-maps /var/log/dnsbl
    else
        echo "Its configuration stays in /etc/dnsbl, and its data in $state."
    fi
}

read_arguments "$@"
if [ -n "$uninstall" ]; then
    remove_program
    exit
fi
install_packages
make_account
build_release
[ -e $config ] || write_configuration "$zone"
prepare_database
switch_release
start_services
echo "Installed $(/usr/local/bin/dnsbl --version). Next: sudo dnsbl doctor"
