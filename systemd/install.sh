#!/bin/sh
# Install or upgrade feederlens as a service on Raspberry Pi OS or Debian 12 and later.
#
#   sudo systemd/install.sh [EXTRAS]      such as: sudo systemd/install.sh opendss
#
# Each run builds a new environment and switches to it only once it starts. The site file and the database are never
# touched. With DESTDIR set, files go under that folder and no package, user or service is changed.
set -eu
umask 022

source=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}
home=$root/opt/feederlens

if [ -z "$root" ]; then
    [ "$(id -u)" = 0 ] || { echo "This needs root. Run: sudo $0" >&2; exit 1; }
    python=/usr/bin/python3
    if ! "$python" -c 'import ensurepip' 2>/dev/null; then
        apt-get update
        apt-get install --yes python3-venv
    fi
    id feederlens >/dev/null 2>&1 ||
        useradd --system --user-group --groups dialout --home-dir /var/lib/feederlens --shell /usr/sbin/nologin feederlens
else
    python=python3
fi
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "feederlens needs Python 3.11 or later. Upgrade to Debian 12 or a newer Raspberry Pi OS." >&2; exit 1; }

mkdir -p "$home" "$root/usr/local/bin" "$root/etc/systemd/system" "$root/etc/feederlens" "$root/var/lib/feederlens"
extras=${1-$(cat "$home/current/extras" 2>/dev/null || true)}
release=$(mktemp -d "$home/release-XXXXXX")
trap 'rm -rf "$release"; echo "The installation failed; what was installed before is unchanged." >&2' EXIT
chmod 755 "$release"
"$python" -m venv "$release"
"$release/bin/pip" install --quiet --constraint "$source/constraints.txt" "$source${extras:+[$extras]}"
"$release/bin/feederlens" run --help >/dev/null
printf '%s' "$extras" >"$release/extras"
trap - EXIT

previous=$(readlink "$home/current" || true)
ln -sfn "$release" "$home/next"
mv -T "$home/next" "$home/current"
ln -sfn "$home/current/bin/feederlens" "$root/usr/local/bin/feederlens"
for old in "$home"/release-*; do
    [ "$old" = "$release" ] || [ "$old" = "$previous" ] || rm -rf "$old"
done
install -m 644 "$source"/systemd/*.service "$root/etc/systemd/system"
[ -e "$root/etc/feederlens/site.toml" ] ||
    "$release/bin/feederlens" init --out "$root/etc/feederlens/site.toml" --database /var/lib/feederlens/site.db 2>/dev/null

if [ -z "$root" ]; then
    chown root:feederlens /etc/feederlens
    chown feederlens:feederlens /var/lib/feederlens
    chmod 750 /etc/feederlens /var/lib/feederlens
    if [ -d /run/systemd/system ]; then
        systemctl daemon-reload
        systemctl try-restart feederlens.service feederlens-collector.service 'feederlens-subarea@*.service'
    fi
fi
echo "Installed $("$release/bin/feederlens" --version)."
[ -n "$previous" ] || echo "Next: edit /etc/feederlens/site.toml as docs/commissioning.md says, then: sudo systemctl enable --now feederlens"
