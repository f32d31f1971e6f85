# shellcheck shell=sh
# Replaces an installation that install.sh made. The account, the configuration and the data are in
# the same places under both, so only the program and its units change hands.
script_home=/opt/dnsbl
script_units="dnsbl.service dnsbl-monitor.service dnsbl-web.service dnsbl-notify.service
dnsbl-notify.timer"
were_running=''

# The start of the SHA-256 of each unit of release 0.1.0.
released_units="0f86f10b6676ad0f53598e7da29705df
f29558f0e4792acd69a071dfe1b5b3fe
ec447507f3ec6add6956cd756c189828"

is_unchanged() {
    echo "$released_units" | grep -q "$(sha256sum <"/etc/systemd/system/$1" | cut -c 1-32)" ||
        sed 's|/usr/local/bin/|/usr/bin/|' "/etc/systemd/system/$1" |
        cmp -s - "/lib/systemd/system/$1"
}

# The package's unit is enabled if, and only if, the script's was.
take_over_unit() {
    file=/etc/systemd/system/$1
    [ -f "$file" ] || return 0
    if has_systemd && systemctl --quiet is-active "$1"; then
        were_running="$were_running $1"
        systemctl stop "$1"
    fi
    enabled=$(find /etc/systemd/system -path "*.wants/$1" -print -delete)
    if is_unchanged "$1"; then
        rm "$file"
    else
        mv "$file" "$file.dpkg-old"
        echo "$file differs from the package's unit, and is kept as $file.dpkg-old."
        echo "If you changed it, make that change again with: systemctl edit $1"
    fi
    # Once the helper has enabled a unit, it leaves it as it finds it.
    deb-systemd-helper enable "$1" >/dev/null
    find /etc/systemd/system -path "*.wants/$1" -delete
    [ -z "$enabled" ] || systemctl --quiet --no-reload enable "$1"
}

take_over() {
    [ -L $script_home/current ] || return 0
    echo "Taking over the installation in $script_home, with its configuration and data"
    for unit in $script_units; do
        take_over_unit "$unit"
    done
    # Scripts and cron jobs name these.
    for name in dnsbl dnsbl-rbldnsd; do
        [ ! -L /usr/local/bin/$name ] || ln -sfn /usr/bin/$name /usr/local/bin/$name
    done
    rm -rf $script_home/current $script_home/release-*
    rmdir --ignore-fail-on-non-empty $script_home
}

# For those that ran without being enabled.
start_what_ran() {
    for unit in $were_running; do
        systemctl start "$unit" || true
    done
}
