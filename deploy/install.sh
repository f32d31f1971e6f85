#!/bin/sh
# Installs dnsbl-server from this checkout as a systemd service, or upgrades it. Asks nothing.
# The running version is replaced only once the new one is built and has read the configuration.
set -eu
umask 022

usage="usage: $0 [--zone NAME] [--ldap]
  --zone NAME  the list's DNS name, such as bl.example.org; needed the first time
  --ldap       also install LDAP support; upgrades keep it"
source=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-/usr/bin/python3}
home=/opt/dnsbl
config=/etc/dnsbl/dnsbl.toml
state=/var/lib/dnsbl
zone='' extras=''

fail() {
    printf 'install.sh: %s\n' "$1" >&2
    exit "${2:-1}"
}

read_arguments() {
    while [ $# -gt 0 ]; do
        case $1 in
        --zone) [ $# -gt 1 ] || fail "$usage" 2; zone=$2; shift ;;
        --zone=*) zone=${1#*=} ;;
        --ldap) extras='[ldap]' ;;
        -h | --help) echo "$usage"; exit ;;
        *) fail "$usage" 2 ;;
        esac
        shift
    done
    [ "$(id -u)" = 0 ] || fail "run it as root"
    [ -n "$zone" ] || [ -e $config ] || fail "$usage" 2
    if $home/current/bin/python -c 'import ldap' 2>/dev/null; then extras='[ldap]'; fi
}

install_packages() {
    command -v apt-get >/dev/null || return 0
    set --
    for package in python3-venv python3-dev gcc libc6-dev ${extras:+libldap-dev libsasl2-dev}; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            set -- "$@" "$package"
    done
    [ $# -gt 0 ] || return 0
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@"
}

make_account() {
    getent group dnsbl >/dev/null || groupadd --system dnsbl
    getent passwd dnsbl >/dev/null ||
        useradd --system --gid dnsbl --home-dir $state --shell /usr/sbin/nologin dnsbl
    install -d -m 750 -g dnsbl /etc/dnsbl
    install -d -m 750 -o dnsbl -g dnsbl $state
    install -d -m 755 -o dnsbl -g dnsbl /var/lib/dnsbl-maps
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
    "$release/bin/pip" install --quiet --disable-pip-version-check "$release/source$extras"
    rm -r "$release/source"
    chmod -R a+rX "$release"
}

log_setting() {
    if [ -x /usr/sbin/exim4 ]; then
        echo 'logs = ["/var/log/exim4/mainlog"]'
    elif [ -e /var/log/mail.log ]; then
        echo 'logs = ["/var/log/mail.log"]'
    elif [ -e /var/log/maillog ]; then
        echo 'logs = ["/var/log/maillog"]'
    else
        echo 'journal = true                  # or: logs = ["/var/log/mail.log"]'
    fi
}

write_configuration() {
    "$release/bin/dnsbl" init --zone "$zone" -c $config 2>"$release/init.out" ||
        fail "$(cat "$release/init.out")" 2
    sed -i "s|^database = .*|database = \"$state/dnsbl.db\"|" $config
    sed -i "s|^logs = .*|$(log_setting)|" $config
    chgrp dnsbl $config
    chmod 640 $config
    echo "Wrote $config"
}

as_service() {
    (cd / && umask 027 && runuser -u dnsbl -- "$@")
}

switch_release() {
    # This command reads the configuration and touches nothing else.
    as_service "$release/bin/dnsbl" policy -c $config >/dev/null ||
        fail "the new version cannot use $config, so it was not installed"
    previous=$(readlink $home/current || true)
    if [ -n "$previous" ] && [ -e $state/dnsbl.db ]; then
        as_service "$release/bin/dnsbl" backup $state/before-upgrade.db -c $config
    fi
    # Made now, so that a command run by root does not come to own the database.
    as_service "$release/bin/dnsbl" list -c $config >/dev/null 2>"$release/list.out" ||
        fail "$(cat "$release/list.out")"
    as_service mkdir -p $state/dnsbl.db.cache
    rm -f "$release"/*.out
    ln -sfn "$release" $home/next
    mv -T $home/next $home/current
    ln -sf $home/current/bin/dnsbl $home/current/bin/dnsbl-rbldnsd /usr/local/bin/
    for old in "$home"/release-*; do
        [ "$old" = "$release" ] || [ "$old" = "$previous" ] || rm -rf "$old"
    done
}

start_services() {
    install -D -m 644 -t /etc/systemd/system "$source"/deploy/systemd/*.service
    if [ -z "$previous" ] && command -v systemctl >/dev/null; then
        systemctl --quiet enable dnsbl dnsbl-monitor
    fi
    if [ ! -d /run/systemd/system ]; then
        echo "systemd is not running, so no service was started."
        return
    fi
    systemctl daemon-reload
    # An upgrade leaves stopped what the administrator has stopped.
    systemctl try-restart dnsbl dnsbl-monitor dnsbl-web
    [ -n "$previous" ] || systemctl start dnsbl dnsbl-monitor
}

read_arguments "$@"
install_packages
make_account
build_release
[ -e $config ] || write_configuration
switch_release
start_services
echo "Installed $(/usr/local/bin/dnsbl --version). Next: sudo dnsbl doctor"
