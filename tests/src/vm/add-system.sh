#!/bin/sh
# add-system FOLDER UNPACK compiler|arm64|kbuild
# Adds to a fetched kernel what this machine lacks for it. It runs under packaging/with-apt.
set -eu
case $3 in
compiler)
    # A root in which its modules are built. The headers have the same path in there.
    "$2" "$1/system" gcc-14 make dash coreutils findutils grep mawk sed libelf1t64 libssl3t64 libdw1t64
    mkdir -p "$1/system/dev" "$1/system/proc" "$1/system/tmp" "$1/system$1"
    ln -s mawk "$1/system/usr/bin/awk"
    mknod -m 666 "$1/system/dev/null" c 1 3
    cp -al "$1/usr" "$1/system$1/"
    ;;
arm64)
    "$2" "$1/system" base-files base-passwd busybox-static coreutils dash dbus diffutils dpkg e2fsprogs findutils grep \
        init-system-helpers kmod libc-bin mawk mount perl-base sed systemd util-linux
    cd "$1/system"
    cp usr/share/base-passwd/passwd.master etc/passwd
    cp usr/share/base-passwd/group.master etc/group
    echo messagebus:x:100:65534::/:/bin/false >>etc/passwd
    ln -s mawk usr/bin/awk
    ln -s /run var/run
    mkdir -p etc/systemd/system usr/local/bin
    sed -n 's/^Package: //p' var/lib/dpkg/status | while read -r name; do : >"var/lib/dpkg/info/$name.list"; done
    ;;
kbuild)
    # The tools that build a module have to run here.
    cd "$1"
    apt-get download -qq "$(basename usr/src/linux-kbuild-*)"
    dpkg-deb -x linux-kbuild-*.deb .
    ;;
esac
