#!/bin/sh
# fetch-kernel FOLDER PACKAGE[:HEADERS]...
# Unpacks the first of those kernels that apt knows, without installing it. The folder then holds
# `kernel`, its `release`, lib/modules, its headers in usr/src, and in `early` the modules needed to mount the root, in order.
set -eu
export LC_ALL=C PATH="$PATH:/usr/sbin:/sbin"
final=$1
shift
work=$final.partial
rm -rf "$work" "$final"
mkdir -p "$work/early"
cd "$work"

# Debian has one package behind its metapackage. Ubuntu has three: image, modules and extra modules.
parts() {
    for part in $(apt-cache depends "$1" | awk '/Depends: linux-(image|base|binary|modules|headers|kbuild)-/ && !seen[$2]++ {print $2}'); do
        echo "$part"
        parts "$part"
    done
}
packages=
for metapackage; do
    case $metapackage in
    *:*) packages=$(echo "${metapackage%:*}"; parts "${metapackage#*:}" | grep -v image) ;;
    *) [ -n "$packages" ] || packages=$({ parts "$metapackage"; parts "linux-headers-${metapackage#linux-image-}"; } 2>/dev/null) ;;
    esac
done
[ -n "$packages" ] || { echo "apt knows no kernel package: run 'apt-get update'" >&2; exit 1; }
# shellcheck disable=SC2046
apt-get download -q $(echo "$packages" | sort -u) || { echo "cannot fetch a kernel: run 'apt-get update'" >&2; exit 1; }
for package in ./*.deb; do dpkg-deb -x "$package" .; rm "$package"; done

if [ -d lib ]; then mkdir -p usr/lib; cp -al lib/. usr/lib/; rm -rf lib; fi
ln -s usr/lib lib
version=$(basename "$(dirname lib/modules/*/kernel)")
echo "$version" >release
headers=$(dirname usr/src/*/Module.symvers)
sed -i "s|\([ =]\)/usr/src/|\1$final/usr/src/|" "$headers/Makefile"
echo "#define UTS_RELEASE \"$version\"" >"$headers/include/generated/utsrelease.h"
rm -rf "lib/modules/$version/kernel/sound"
for unused in gpu media net/wireless net/ethernet infiniband usb staging iio; do
    rm -rf "lib/modules/$version/kernel/drivers/$unused"
done
depmod -b . "$version"

modprobe -d "$PWD" -S "$version" -C /dev/null --show-depends -a \
    virtio_pci virtio_console 9pnet_virtio 9p overlay crc32c_generic ext4 2>/dev/null |
    awk '$1 == "insmod" && !seen[$2]++ {print 100 + NR, $2}' |
    while read -r order module; do
        case $module in
        *.xz) xz -dc "$module" ;;
        *.zst) zstd -dc "$module" ;;
        *) cat "$module" ;;
        esac >"early/$order.ko"
    done

# An emulated CPU takes seconds to decompress a kernel, so do it here if QEMU can boot the result.
image=$(find boot lib/modules/ -name 'vmlinuz*' -type f | head -n 1)
number() { od -An -j "$1" -N "$2" -t "u$2" "$image" | tr -d ' '; }
payload() { tail -c "+$((($(number 497 1) + 1) * 512 + $(number 584 4) + 1))" "$image" | head -c "$(($(number 588 4) - 4))"; }
if ! grep -qs '^CONFIG_PVH=y' boot/config-* || ! { payload | xz -dc >kernel || payload | zstd -dc >kernel; } 2>/dev/null; then
    cp "$image" kernel
fi
mv "$work" "$final"
