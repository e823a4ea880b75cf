#!/bin/sh
# Put Debian 12 for arm64 into FOLDER, from Debian's packages: fakeroot image.sh FOLDER
#
# It leaves vmlinuz, initrd and unpacked.img. No arm64 program runs here: the image sets its packages up itself, when it
# is booted with start=/first-boot.
set -eu
PATH=$PATH:/usr/sbin:/sbin
cd "$1"
rm -rf root kernel ramdisk unpacked.img

debootstrap --foreign --arch=arm64 --variant=minbase \
    --include=systemd-sysv,udev,kmod,dbus,chrony,python3-venv,sqlite3,qemu-guest-agent bookworm root
rm -rf root/proc && mkdir root/proc  # in a container, debootstrap leaves a link there
# The kernel is only extracted, so none of its scripts runs.
mmdebstrap --mode=chrootless --variant=extract --arch=arm64 --include=linux-image-arm64,busybox-static bookworm kernel
version=$(ls kernel/lib/modules)
cp "kernel/boot/vmlinuz-$version" vmlinuz
cp -a kernel/lib/modules root/usr/lib/
depmod --basedir root "$version"

# The RAM disk only mounts the card. Debian's own would take minutes to make under emulation.
mkdir -p ramdisk/dev ramdisk/card
cp kernel/bin/busybox ramdisk/
{
    echo '#!/busybox sh'
    modprobe --dirname root --set-version "$version" --all --show-depends virtio_pci virtio_blk crc32c_generic ext4 |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
        while read -r module; do
            cp "$module" ramdisk/
            echo "/busybox insmod /$(basename "$module")"
        done
    echo '/busybox mount -t devtmpfs dev /dev'
    echo '/busybox mount -t ext4 -o ro /dev/vda /card'
    echo '/busybox mount --move /dev /card/dev'
    echo 'exec /busybox switch_root /card "$start"'
} >ramdisk/init
chmod +x ramdisk/init
(cd ramdisk && find . | cpio --quiet --create --format=newc) >initrd

cat >root/first-boot <<'SCRIPT'
#!/bin/sh
set -eu
export PATH=/usr/sbin:/usr/bin
mount -t proc proc /proc
mount -o remount,rw /
# debootstrap's own second stage does the same, but takes several times as long under emulation.
export DEBIAN_FRONTEND=noninteractive
cd /var/cache/apt/archives
touch /var/lib/dpkg/status /var/lib/dpkg/available
ln -sf mawk /usr/bin/awk
dpkg --force-depends,unsafe-io --install base-passwd_*.deb base-files_*.deb
dpkg --force-depends,unsafe-io,overwrite --skip-same-version --unpack ./*.deb
dpkg --force-confold,unsafe-io --configure --pending
rm -rf ./*.deb /debootstrap
echo board >/etc/hostname
printf '%s\n' '/dev/vda / ext4 defaults,noatime 0 1' '/dev/vdb /media ext4 ro 0 0' >/etc/fstab
printf '%s\n' '[Match]' 'Name=e*' '[Network]' 'Address=10.0.2.15/24' >/etc/systemd/network/wired.network
# chrony runs without a server, as on a gateway that cannot reach one.
sed -i '/^pool /d' /etc/chrony/chrony.conf
systemctl enable systemd-networkd
systemctl mask apt-daily.timer apt-daily-upgrade.timer systemd-networkd-wait-online serial-getty@ttyAMA0
sync
echo 'The packages are set up.'
SCRIPT
chmod +x root/first-boot
mke2fs -q -t ext4 -d root unpacked.img 4G
rm -rf root kernel ramdisk
