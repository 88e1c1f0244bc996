//! The main job: copy files in, lose disks, repair, and read the files back.

use crate::harness::{CODES, MIB, Pool, assert_same_tree, make_tree};

/// An unmounted pool that holds a copy of `tree`, whose largest file has several chunks.
fn filled(disks: usize, options: &str) -> Pool {
    let mut pool = Pool::new(disks, &format!("--chunk-size 2M {options}"));
    make_tree(&pool.scratch.path("tree"), 5 * MIB + 77);
    pool.mount();
    pool.sh("cp -a tree mnt/").ok();
    pool.unmount();
    pool
}

fn verify_without(pool: &mut Pool, absent: &[usize]) {
    pool.mount_with("ro", absent);
    assert_same_tree(&pool.scratch.path("tree"), &pool.path("tree"));
    pool.unmount();
}

fn verify_without_any_two(pool: &mut Pool) {
    for first in 0..6 {
        (first + 1..6).for_each(|second| verify_without(pool, &[first, second]));
    }
}

#[test]
fn any_two_disks_may_go_before_and_after_a_repair() {
    for code in CODES {
        let mut pool = filled(6, &format!("--code {code}"));
        verify_without_any_two(&mut pool);
        pool.wipe(3);
        pool.run("repair --onto d3").ok();
        pool.run("status").ok();
        verify_without_any_two(&mut pool);
    }
}

#[test]
fn other_geometries_survive_all_their_parity_and_are_repaired() {
    for (data, parity) in [(2, 1), (6, 2), (6, 3), (8, 4), (10, 4)] {
        let mut pool = filled(data + parity, &format!("--data {data} --parity {parity}"));
        verify_without(&mut pool, &Vec::from_iter(0..parity));
        pool.wipe(0);
        pool.run("repair --onto d0").ok();
        verify_without(&mut pool, &Vec::from_iter(data..data + parity));
    }
}

#[test]
fn two_disks_are_rebuilt_at_once() {
    for code in CODES {
        let mut pool = filled(6, &format!("--code {code}"));
        pool.wipe(1);
        pool.wipe(4);
        pool.run("repair").exits(1).says("mendfs repair --onto");
        pool.run("repair --onto d1 --onto d4").ok();
        verify_without(&mut pool, &[0, 5]);
    }
}

#[test]
fn a_disk_is_repaired_while_the_pool_is_written() {
    for code in CODES {
        let mut pool = filled(6, &format!("--code {code}"));
        pool.mount();
        pool.wipe(2);
        pool.wait_for_state("degraded");
        pool.sh("mendfs repair --rate 2M --onto d2 mnt & repair=$!
            for ((round = 0; round < 3 || $(jobs -r | wc -l); round++)); do
                head -c 30000 /dev/urandom > patch
                for tree in tree mnt/tree; do
                    dd if=patch of=$tree/sparse bs=30000 seek=$((round * 7 % 170)) conv=notrunc,fsync status=none
                done
            done
            wait $repair
            touch -r tree/sparse mnt/tree/sparse")
            .ok();
        pool.run("status").ok();
        pool.unmount();
        verify_without(&mut pool, &[0, 1]);
        verify_without(&mut pool, &[4, 5]);
    }
}
