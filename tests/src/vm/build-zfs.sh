#!/bin/sh
# build-zfs FOLDER HEADERS
# Builds OpenZFS from Debian's zfs-dkms for the kernel with those headers, which takes minutes. The folder then holds
# spl.ko, zfs.ko, and the programs in `root`. It runs under packaging/with-apt.
set -eu
work=$1.partial
rm -rf "$work"
mkdir -p "$work/root"
cd "$work"
apt-get download -qq zfs-dkms zfsutils-linux $(apt-cache depends zfsutils-linux | awk '/Depends: lib.*linux$/ { print $2 }')
for package in ./*.deb; do dpkg-deb -x "$package" root; rm "$package"; done
apt-get download -qq zfs-test
dpkg-deb --fsys-tarfile zfs-test_*.deb | tar -x -C root ./sbin/zinject
rm zfs-test_*.deb
mv root/usr/src/zfs-* source
cd source
# Without this file, Kbuild makes no BTF for the modules and needs no pahole.
rm -f "$2/vmlinux"
./configure --quiet --with-config=kernel --with-linux="${2%-*}-common" --with-linux-obj="$2" --disable-debuginfo
make -s -C module -j "$(nproc)" KCFLAGS=-g0 modules
cd ..
mv source/module/spl.ko source/module/zfs.ko .
rm -rf source
mv "$work" "$1"
