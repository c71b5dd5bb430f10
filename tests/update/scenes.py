# SPDX-License-Identifier: GPL-2.0-or-later
"""Shell scripts that make bases and play guests, inside the appliance."""

MOUNT_FULL = r'''
mkdir -p /m; mount ${D}6 /m; mkdir -p /m/srv /m/efi /m/win
mount ${D}2 /m/efi -o utf8; mount -o nouuid,pquota ${D}3 /m/srv
ntfs-3g ${D}4 /m/win
cd /m
'''
MOUNT_SMALL = r'''
mkdir -p /m; [ "$(blkid -p -s TYPE -o value ${D}1)" = xfs ] && o=nouuid || o=rw
mount -o $o ${D}1 /m; cd /m
'''
UNMOUNT = '\ncd /; umount -R /m\n'

ROOT_FILES = r'''
mkdir -p etc var/log tmp
printf 'one\ntwo\nthree\nfour\n' >etc/app.conf
echo root:x:0:0::/root:/bin/sh >etc/passwd
echo first >var/log/messages
'''

# GPT with a boot loader, FAT, XFS, NTFS, swap and ext4
FULL_BASE = r'''
sfdisk -q $D <<END
label: gpt
size=1M, type=21686148-6449-6E6F-744E-656564454649
size=16M, type=U, name="EFI, boot"
size=300M
size=16M
size=4M, type=S
size=96M
END
printf loader-1 | dd of=$D status=none
mkfs.vfat ${D}2; mkfs.xfs -q -L data ${D}3; mkntfs -qQ ${D}4; mkswap ${D}5
mkfs.ext4 -q -b 4096 ${D}6
''' + MOUNT_FULL + ROOT_FILES + r'''
printf 'LABEL=data /srv xfs\n/dev/vda2 /efi vfat\n/dev/vda4 /win ntfs\n' \
    >etc/fstab
for top in . srv; do
    mkdir -p $top/g/{moved/sub,gone,becomes-file} $top/b $top/many
    for f in g/{moved/sub/f,gone/f,becomes-file/f,owner,mode,becomes-dir} \
             g/{split,locked,unlabel} b/{edited,gone}
    do echo $f >$top/$f; done
    ln $top/g/split $top/g/split2; chattr +i $top/g/locked
    setfattr -n user.old -v 1 $top/g/unlabel
    head -c 12M /dev/urandom >$top/g/big
    head -c 1M /dev/urandom >$top/g/holed
    setfacl -d -m u:7:rwx $top/g
    touch $top/many/{1..600}
done
mkdir -p efi/{g,b} win/{g,b} win/Windows/System32/config
echo old | tee {efi,win}/{g,b}/{edited,gone} win/Windows/System32/config/SAM
''' + UNMOUNT

FULL_V2 = MOUNT_FULL + r'''
sed -i s/one/ONE/ etc/app.conf
echo daemon:x:100:100::/:/bin/false >>etc/passwd
echo base >>var/log/messages
for top in . srv efi win; do
    echo new | tee $top/b/{added,edited}; rm $top/b/gone
    head -c 1M /dev/urandom >$top/b/data
done
''' + UNMOUNT

FULL_GUEST = r'''
sfdisk -q --relocate gpt-bak-std $D
echo ,200M | sfdisk -q -N 6 $D
echo 'start=700M, size=8M, name=secret' | sfdisk -q --append $D
yes guest-data | head -c 1M >${D}7
printf loader-2 | dd of=$D status=none; printf core >${D}1
xfs_admin -L renamed ${D}3
tune2fs -e panic -O large_dir -c 7 -i 2d -o journal_data -Q usrquota ${D}6
''' + MOUNT_FULL + r'''
xfs_quota -x -c 'limit -p bsoft=1g bhard=2g 7' -c 'timer -p -b 3days' srv
resize2fs ${D}6
sed -i s/four/FOUR/ etc/app.conf
echo alice:x:1000:1000::/home/alice:/bin/sh >>etc/passwd
echo guest >>var/log/messages
for top in /m /m/srv; do
    cd $top/g
    mv moved renamed; mv big renamed/big
    printf patch | dd of=renamed/big bs=1M seek=5 conv=notrunc status=none
    fallocate -p -o 64K -l 512K holed
    rm -r gone becomes-file becomes-dir; echo file >becomes-file
    mkdir becomes-dir; setfacl -b becomes-dir
    chown 1234:5678 owner; chmod 4711 mode; setfattr -x user.old unlabel
    rm split2; cp -p split split2
    chattr -i locked; echo more >>locked; chattr +i locked
    echo odd >$'new\nline \xff\\ "$(x)" *'; echo dash >./-n
    echo link >first; ln first second; ln first renamed/third
    ln -s /nowhere dangling; ln -s $'\xfe' odd-link; chown -h 5:6 dangling
    mkfifo fifo; mknod device c 1 3
    truncate -s 1T sparse; echo end >>sparse; fallocate -l 8M reserved
    echo x >rich; setfacl -m u:1000:r,g:50:rw rich
    setfattr -n user.binary -v 0x00ff0a rich; setfattr -n user.empty rich
    setfattr -n security.capability \
        -v 0x0100000200200000000000000000000000000000 rich
    setfattr -h -n security.selinux -v system_u:object_r:etc_t:s0 rich dangling
    touch -d '1969-07-20 20:17:40.123456789' rich; chattr +d rich
    (mkdir deep; cd deep; name=$(printf 'x%.0s' {1..250})
     for i in {1..17}; do mkdir $name; cd $name; done; echo bottom >f)
done
cd /m
for top in efi win; do
    echo mine | tee $top/g/{edited,Ünïcode}; rm $top/g/gone; mkdir $top/g/Dir
done
cd win/g; ln edited hard; setfattr -n user.stream -v text edited
setfattr -n system.ntfs_attrib_be -v 0x00000022 edited
acl=0x010004801400000020000000000000002c000000010100000000000512000000
acl=${acl}01010000000000051200000002001c000100000000001400ff011f00
setfattr -n system.ntfs_acl -v ${acl}010100000000000512000000 edited
mkdir junction; setfattr -h -n system.ntfs_reparse_data -v \
  0x030000a01c00000000001000120000005c003f003f005c0043003a005c00670000000000 \
  junction
''' + UNMOUNT

# All that should survive about the files under the folders in $TREES
DUMP = r'''
for tree in $TREES; do
    find $tree -printf '%p %y %m %U %G %T@ %l ' \
        \( -type d -printf '\n' -o -printf '%n %s\n' \) | sort
    find $tree -type f -size -20M -execdir md5sum {} + | sort
    find $tree -maxdepth 2 -print0 | sort -z | xargs -0 getfattr -hd -m- -e hex
    case $tree in
    win/*) getfattr -h -e hex -n system.ntfs_attrib $tree/*
           getfattr -h -e hex -n system.ntfs_acl $tree/*
           getfattr -h -e hex -n system.ntfs_crtime $tree/* ;;
    g | srv/g) lsattr -d $tree/{locked,rich}; tail -c 4 $tree/sparse
           stat -c '%n %b %t %T' $tree/{holed,reserved,device} ;;
    esac
done
'''

# Boot code that only prints a text on the serial port
BOOT_CODE = r'''
(printf '\x31\xc0\x8e\xd8\xbe\x12\x7c\xba\xf8\x03\xac\xee\x84\xc0\x75\xfa'
 printf '\xeb\xfe\n{}\0') | dd of=$D status=none
'''

SMALL_FILES = ROOT_FILES + r'''
echo "UUID=$(blkid -p -s UUID -o value ${D}1) / auto defaults" >etc/fstab
printf 'old\0' >binary; head -c 64K /dev/zero | tr '\0' a >database
'''

# MBR, with swap in a logical partition and something that we cannot read
SMALL_BASE = r'''
sfdisk -q $D <<END
size=32M, bootable
size=2M
size=8M, type=5
${D}5 : size=4M, type=82
END
mkfs.ext4 -q -b 4096 ${D}1; mkswap ${D}5; echo opaque >${D}2
''' + MOUNT_SMALL + SMALL_FILES + UNMOUNT + BOOT_CODE.format('small login: ')

SMALL_CHANGES = r'''
sed -i s/one/ONE/ etc/app.conf; printf 'base\0' >binary
echo bob:x:1000:1000::/home/bob:/bin/sh >>etc/passwd
echo his >bobs; chown 1000 bobs
'''
SMALL_V2 = MOUNT_SMALL + SMALL_CHANGES + UNMOUNT + 'echo base >${D}2'

# The same system built again: other file system, place and UUID
REBUILT = r'''
echo start=4M, bootable | sfdisk -q $D; mkfs.xfs -q ${D}1
''' + MOUNT_SMALL + SMALL_FILES + SMALL_CHANGES + UNMOUNT

SMALL_GUESTS = {
    # Power is cut with the last changes in the journal alone
    'crashed': MOUNT_SMALL + r'''
        touch -r database /tmp/time; sed -i s/four/FOUR/ etc/app.conf
        mkdir late; echo durable >late/file; sync late/file etc/app.conf
        printf bbbb | dd of=database conv=notrunc,fdatasync status=none
        touch -r /tmp/time database; sync database
        dd if=${D}1 of=/tmp/cut bs=1M iflag=direct status=none
        ''' + UNMOUNT + '''
        dd if=/tmp/cut of=${D}1 bs=1M conv=fsync status=none
        dumpe2fs -h ${D}1 | grep -q needs_recovery''',
    'conflict': MOUNT_SMALL + r'''
        printf 'guest\0' >binary; sed -i s/one/uno/ etc/app.conf
        echo alice:x:1000:1000::/home/alice:/bin/sh >>etc/passwd
        echo hers >alices; chown 1000 alices''' + UNMOUNT,
    'panics': BOOT_CODE.format('its last words: Kernel panic'),
    'opaque': 'echo guest >${D}2',
    'moves': MOUNT_SMALL + r'''
        echo 'tmpfs /tmp tmpfs' >>etc/fstab; sed -i s/four/FOUR/ etc/app.conf
        ''' + UNMOUNT,
}

# A file that a boot reads, and that can be found on the disk
MARK = b'read at boot...\n'
MARKED = f"yes '{MARK.decode().strip()}' | head -c 256K >marked\n"

# Clones have equal volume groups, so each command is shown one disk
ONLY = r'''
export DM_DISABLE_UDEV=1; modprobe dm_mod
only="--devices $(echo $D[0-9] | tr ' ' ,)"
'''
MOUNT_LVM = ONLY + r'''
vgchange -q $only -ay >/dev/null
mkdir -p /m; mount /dev/mapper/*-root /m; cd /m
'''
UNMOUNT_LVM = UNMOUNT + 'vgchange -q $only -an >/dev/null\n'
LVM_BASE = 'echo ,,8e | sfdisk -q $D' + ONLY + r'''
vgcreate $only -s 1M vg ${D}1; lvcreate $only -Zn -L 24M -n root vg
lvcreate $only -Zn -L 2M -n swap vg; mkswap /dev/vg/swap
mkfs.ext4 -q -b 4096 -I 256 /dev/vg/root
''' + MOUNT_LVM + ROOT_FILES + r'''
echo /dev/mapper/vg-root / ext4 >etc/fstab
''' + UNMOUNT_LVM
# Its new volume takes the extents that a guest grows into
LVM_V2 = MOUNT_LVM + r'''
sed -i s/one/ONE/ etc/app.conf; echo base >>var/log/messages
lvcreate $only -Zn -L 4M -n theirs vg; echo theirs >/dev/vg/theirs
''' + UNMOUNT_LVM
LVM_GUESTS = {
    'lvm-grown': 'echo 48M,,8e | sfdisk -q --append $D' + ONLY + r'''
        vgextend $only vg ${D}2; lvcreate $only -Zn -L 2M -n mine vg
        echo mine >/dev/vg/mine; lvextend $only -L 64M vg/root
        vgchange $only -an; vgrename $only vg own
        ''' + MOUNT_LVM + r'''
        resize2fs /dev/own/root; seq 4500000 >big
        sed -i s/four/FOUR/ etc/app.conf
        ''' + MARKED + UNMOUNT_LVM,
    'lvm-plain': MOUNT_LVM + r'''
        echo guest >>var/log/messages; cd /; umount /m
        e2fsck -fp /dev/vg/root; tune2fs -O ^metadata_csum /dev/vg/root
        vgchange $only -an''',
    'lvm-snapshot': MOUNT_LVM + 'touch x; modprobe dm_snapshot; '
    'lvcreate $only -s -L 2M -n before vg/root' + UNMOUNT_LVM,
}

MOUNT_BTRFS = r'''
btrfs device scan --forget; mkdir -p /m; mount -o compress=zlib ${D}1 /m; cd /m
'''
BTRFS_BASE = r'''
echo , | sfdisk -q $D; mkfs.btrfs -q -L fedora ${D}1
''' + MOUNT_BTRFS + r'''
btrfs subvolume create root; btrfs subvolume create home; cd root
''' + ROOT_FILES + r'''
printf 'LABEL=fedora /%s btrfs subvol=%s,compress=zlib\n' '' root home home \
    >etc/fstab
mkdir -p g/plain many; echo f >g/plain/f; touch many/{1..2000}
head -c 8M /dev/urandom >g/big; head -c 1M /dev/urandom >g/moved
seq 50000 >g/packed; ln -s big g/link
touch g/in-place; chattr +C g/in-place; seq 50000 >g/in-place
''' + UNMOUNT
BTRFS_V2 = MOUNT_BTRFS + r'''
sed -i s/one/ONE/ root/etc/app.conf; echo base >>root/var/log/messages
btrfs subvolume create root/theirs
''' + UNMOUNT
BTRFS_GUESTS = {
    'btrfs-rich': 'echo ,+ | sfdisk -q -N 1 $D' + MOUNT_BTRFS + r'''
        btrfs filesystem resize max .; cd root
        sed -i s/four/FOUR/ etc/app.conf; echo guest >>var/log/messages
        mkdir ../home/g; mv g/moved g/link ../home/g; echo more >>g/packed
        touch -r g/in-place /tmp/time
        printf XX | dd of=g/in-place conv=notrunc status=none
        touch -r /tmp/time g/in-place
        mv g/plain g/was; btrfs subvolume create g/plain; mv g/was/f g/plain
        btrfs subvolume create g/data; cp --reflink g/big g/data/copy
        touch g/data/db; chattr +C g/data/db; seq 9999 >g/data/db
        head -c 2M /dev/urandom >g/data/own
        btrfs subvolume snapshot -r g/data g/snapshot
        btrfs quota enable .; btrfs qgroup limit 50M g/data
        cd ../home; touch marked; chattr +C marked
        ''' + MARKED + UNMOUNT,
    'btrfs-plain': MOUNT_BTRFS + 'echo plain >home/note' + UNMOUNT,
}
DUMP_BTRFS = MOUNT_BTRFS + r'''
TREES='root/g home/g'
''' + DUMP + r'''
lsattr root/g/{in-place,data/db}; stat -c '%n %i' root/g/{plain,data,snapshot}
btrfs property get root/g/snapshot ro; stat -f -c %b .
btrfs qgroup show -rf --raw root/g/data | grep ^0 | tr -s ' ' | cut -d' ' -f4
''' + UNMOUNT
