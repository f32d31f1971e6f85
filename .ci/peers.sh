#!/bin/sh
# Downloads the mail software and promtool from Debian and unpacks each into a tree of its own.
# They cannot be installed: the mail servers conflict, and their packages start services.
# Needs current package lists (apt-get update). A tree that is there already is kept.
set -eu

cache=${DNSBL_PEERS:-/var/cache/dnsbl-peers}
project=$(dirname "$0")/..

# The packages, with those of their dependencies that this machine does not have at all.
missing() {
    apt-get --simulate --no-install-recommends install "$@" |
        awk '$1 == "Inst" && $3 !~ /^\[/ { print $2 }'
    printf '%s\n' "$@"
}

unpack() {
    tree=$cache/$1
    shift
    [ -d "$tree" ] && return
    draft=$(mktemp -d "$tree.XXXXXX")
    chmod 755 "$draft"
    (cd "$draft" && apt-get -qq -o APT::Sandbox::User=root download "$@")
    for package in "$draft"/*.deb; do
        dpkg-deb --extract "$package" "$draft"
        rm "$package"
    done
    # Debian links these into /usr, and the tests overlay only /usr, /etc and /var.
    mkdir -p "$draft/usr" "$draft/etc" "$draft/var"
    for directory in bin sbin lib; do
        if [ -d "$draft/$directory" ]; then
            cp -a "$draft/$directory" "$draft/usr/"
            rm -r "${draft:?}/$directory"
        fi
    done
    mv -T "$draft" "$tree"
    echo "unpacked $tree"
}

# What deploy/install.sh and `make deb` fetch, so that their tests need no network.
build_wheels() {
    cmp -s "$project/pyproject.toml" "$cache/wheels/pyproject.toml" && return
    rm -rf "$cache/wheels"
    /usr/bin/python3 -m venv "$cache/wheels/venv"
    /usr/bin/python3 - "$project/pyproject.toml" >"$cache/wheels/wanted.txt" <<'END'
import pathlib, sys, tomllib
project = tomllib.loads(pathlib.Path(sys.argv[1]).read_text())
extras = project["project"]["optional-dependencies"]
wanted = project["build-system"]["requires"] + project["project"]["dependencies"]
print(*wanted, *extras["ldap"], *extras["notify"], sep="\n")
END
    "$cache/wheels/venv/bin/pip" wheel --quiet --use-pep517 --no-cache-dir \
        -w "$cache/wheels" -r "$cache/wheels/wanted.txt"
    cp "$project/pyproject.toml" "$cache/wheels/"
}

mkdir -p "$cache"
build_wheels
# shellcheck disable=SC2046
{
    unpack sendmail $(missing sendmail-bin sendmail-cf m4 | sort -u)
    unpack postfix $(missing postfix | sort -u)
    unpack exim $(missing exim4-daemon-light exim4-config | sort -u)
    unpack spamassassin $(missing spamassassin | sort -u)
    unpack rspamd $(missing rspamd | sort -u)
    unpack amavis $(missing amavisd-new spamassassin | sort -u)
    unpack dovecot $(missing dovecot-imapd | sort -u)
    unpack opensmtpd $(missing opensmtpd | sort -u)
    unpack spamd $(missing spamd spamc | sort -u)
    unpack rsyslog $(missing rsyslog | sort -u)
    unpack prometheus prometheus
}
