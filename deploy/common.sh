# shellcheck shell=sh
# What install.sh and the Debian package both do. Set $dnsbl to the command being installed.
: "${dnsbl:=}"
config=/etc/dnsbl/dnsbl.toml
state=/var/lib/dnsbl

fail() {
    printf 'dnsbl-server: %s\n' "$1" >&2
    exit "${2:-1}"
}

has_systemd() {
    [ -d /run/systemd/system ]
}

as_service() {
    (cd / && umask 027 && runuser -u dnsbl -- "$@")
}

make_account() {
    getent group dnsbl >/dev/null || groupadd --system dnsbl
    getent passwd dnsbl >/dev/null ||
        useradd --system --gid dnsbl --home-dir $state --shell /usr/sbin/nologin dnsbl
    [ -d /etc/dnsbl ] || install -d -m 750 -g dnsbl /etc/dnsbl
    [ -d $state ] || install -d -m 750 -o dnsbl -g dnsbl $state
    [ -d /var/lib/dnsbl-maps ] || install -d -m 755 -o dnsbl -g dnsbl /var/lib/dnsbl-maps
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

# write_configuration ZONE
write_configuration() {
    said=$("$dnsbl" init --zone "$1" -c $config 2>&1) || fail "$said" 2
    sed -i -e "s|^database = .*|database = \"$state/dnsbl.db\"|" \
        -e "s|^logs = .*|$(log_setting)|" $config
    chgrp dnsbl $config
    chmod 640 $config
    echo "Wrote $config"
}

# Saves the database as the former version left it, and then brings it up to this one.
prepare_database() {
    # This command reads the configuration and touches nothing else.
    as_service "$dnsbl" policy -c $config >/dev/null ||
        fail "this version cannot use $config; correct that, and install it again"
    if [ -e $state/dnsbl.db ]; then
        as_service "$dnsbl" backup $state/before-upgrade.db -c $config
    fi
    # Made now, so that a command run by root does not come to own the database.
    said=$(as_service "$dnsbl" list -l 1 -c $config 2>&1 >/dev/null) || fail "$said"
    as_service mkdir -p $state/dnsbl.db.cache
}
