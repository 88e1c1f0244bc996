//! Several users: modes, ACLs, xattrs, and the privileges that a change takes from a file.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};
use rustix::io::Errno;

use super::{assert_fails, calls, like_ext4, run_in, script_like_ext4};

#[test]
fn users_are_kept_apart() {
    script_like_ext4(
        "mkdir -m 1777 sticky; mkdir -m 2775 team; chgrp 50 team
        as 1:1 sh -c 'umask 077; echo secret > sticky/own'
        refused 'Permission denied' as 2:2 cat sticky/own
        refused 'not permitted' as 2:2 rm -f sticky/own
        refused 'not permitted' as 2:2 mv sticky/own sticky/taken
        as 1:1 chmod 644 sticky/own
        is secret as 2:2 cat sticky/own
        refused 'Permission denied' as 2:2 touch team/file
        setpriv --reuid 2 --regid 2 --groups 50 sh -c 'mkdir team/inner; touch team/inner/file'
        is '2755 50' stat -c '%a %g' team/inner
        is '644 50' stat -c '%a %g' team/inner/file",
    );
}

#[test]
fn acls_are_enforced_and_follow_the_mode() {
    script_like_ext4(
        "echo text > file; chmod 600 file
        setfacl -m u:1:rw,g:7:r file
        is 660 stat -c %a file
        as 1:1 sh -c 'echo more >> file'
        as 2:7 cat file
        refused 'Permission denied' as 2:2 cat file
        chmod 640 file
        refused 'Permission denied' as 1:1 tee -a file
        getfacl -n file
        cp -p file stripped; setfacl -b stripped
        refused 'Permission denied' as 1:1 cat stripped
        touch plain; setfacl --set u::rx,g::w,o::x plain
        is 521 stat -c %a plain
        for name in member outsider; do install -o 1 -g 50 -m 2755 /dev/null $name; done
        setpriv --reuid 1 --regid 1 --groups 50 setfacl -m u:2:r member
        as 1:1 setfacl -m u:2:r outsider
        is $'2755\\n755' stat -c %a member outsider",
    );
}

#[test]
fn default_acls_are_inherited_in_place_of_the_umask() {
    script_like_ext4(
        "mkdir shared plain; setfacl -d -m u:1:rwx,g:7:rx,o::- shared; setfacl -d --set u::rwx,g::rwx,o::r plain
        umask 077
        for top in shared plain; do
            mkdir -p $top/inner/deeper; touch $top/file $top/inner/deeper/file; mkfifo $top/fifo
            ln -s file $top/link
        done
        is $'660\\n770\\n664' stat -c %a shared/file shared/inner plain/file
        as 1:1 touch shared/inner/deeper/theirs
        refused 'Permission denied' as 2:7 touch shared/inner/other
        touch outside; mv outside shared/
        refused 'Permission denied' as 1:1 cat shared/outside
        setfacl -k shared/inner; touch shared/inner/later
        is 600 stat -c %a shared/inner/later
        getfacl -n shared/inner/deeper/file plain/inner",
    );
}

#[test]
fn a_change_by_an_ordinary_user_clears_setuid_and_setgid() {
    script_like_ext4(
        "head -c 300000 /dev/zero > large; echo small > small
        count=0
        for change in 'echo x >> $0' ': > $0' 'truncate -s 1 $0' 'fallocate -l 400000 $0' 'fallocate -p -l 2 $0' \
            'dd if=large of=$0 bs=4096 count=1 conv=notrunc oflag=direct status=none' 'cp small $0'; do
            for source in small large; do
                file=$((++count))
                install -m 6777 $source $file; install -m 6777 $source $file-by-root
                as 1:1 sh -c \"$change\" $file
                sh -c \"$change\" $file-by-root
                is $'777\\n6777' stat -c %a $file $file-by-root
            done
        done
        install -m 6755 small given; chown 1 given
        is 755 stat -c %a given
        mkdir -m 6755 folder; chown 1:1 folder
        is 6755 stat -c %a folder",
    );
}

#[test]
fn any_change_of_contents_or_owner_clears_file_capabilities() {
    script_like_ext4(
        "count=0
        for change in 'echo x >> $0' 'truncate -s 1 $0' 'fallocate -l 9 $0' 'chown 1 $0'; do
            file=$((++count))
            echo text > $file
            setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 $file
            getfattr -n security.capability $file
            sh -c \"$change\" $file
            refused 'No such attribute' getfattr -n security.capability $file
        done",
    );
}

#[test]
fn xattrs_keep_any_bytes_and_obey_their_flags() {
    like_ext4(|scratch, directory| {
        let (path, name, mut room) = (directory.join("file"), c"user.\xff'\n", [0; 300]);
        let value = Vec::from_iter(0..=255);
        calls::open(&path);
        assert_fails(setxattr(&path, name, &value, XattrFlags::REPLACE), Errno::NODATA);
        setxattr(&path, name, b"first", XattrFlags::CREATE).unwrap();
        assert_fails(setxattr(&path, name, &value, XattrFlags::CREATE), Errno::EXIST);
        setxattr(&path, name, &value, XattrFlags::REPLACE).unwrap();
        assert_eq!(getxattr(&path, name, &mut room), Ok(256));
        assert_eq!(room[..256], value);
        assert_fails(getxattr(&path, name, &mut room[..255]), Errno::RANGE);
        assert_fails(listxattr(&path, &mut room[..3]), Errno::RANGE);
        assert_fails(removexattr(&path, "user.absent"), Errno::NODATA);
        assert_fails(setxattr(&path, "unknown.name", b"", XattrFlags::empty()), Errno::NOTSUP);
        assert_fails(setxattr(&path, "user.", b"", XattrFlags::empty()), Errno::INVAL);
        let script = "touch other; ln -s other link
            setfattr -n user.empty other .; setfattr -h -n trusted.note -v hidden other link
            setfattr -n user.gone -v soon other; setfattr -x user.gone other
            refused 'not permitted' setfattr -h -n user.note link
            refused 'Permission denied' as 1:1 setfattr -n user.note other
            is $'# file: other\\nuser.empty' as 1:1 getfattr -m - other";
        run_in(scratch, directory, script)
    });
}

#[test]
fn devices_fifos_and_sockets_work() {
    like_ext4(|scratch, directory| {
        let listener = UnixListener::bind(directory.join("socket")).unwrap();
        UnixStream::connect(directory.join("socket")).unwrap().write_all(b"hello").unwrap();
        let mut heard = [0; 5];
        listener.accept().unwrap().0.read_exact(&mut heard).unwrap();
        assert_eq!(&heard, b"hello");
        let script = "mknod zero c 1 5; mknod largest b 4095 1048575; mkfifo fifo
            cmp -n 100 zero /dev/zero
            echo through > fifo & is through cat fifo";
        run_in(scratch, directory, script)
    });
}
