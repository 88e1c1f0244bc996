use super::*;

const SHARD: Name = Name::Shard(1);

#[test]
fn a_reader_cannot_send_writes_to_a_shard_that_was_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let volume = Directory::site(folder.path().into()).attach(true).unwrap();
    volume.prepare().unwrap();
    let (path, is_done) = (folder.path().join(SHARDS).join(relative_path(SHARD)), AtomicBool::new(false));
    let replace = |round: u32| {
        volume.remove(SHARD)?;
        volume.create(SHARD)?;
        volume.write(SHARD, 0, &round.to_le_bytes(), Access::Random)?;
        std::fs::read(&path).map(|found| found == round.to_le_bytes())
    };
    let miss = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let _ = volume.read(SHARD, 0, &mut [0; 4], Access::Random);
            }
        });
        let miss = (0..2000).find(|round| !matches!(replace(*round), Ok(true)));
        is_done.store(true, Relaxed);
        miss
    });
    assert_eq!(miss, None);
}

#[test]
fn missing_entries_fail_the_probe_only_once_the_disk_is_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let volume = Directory::site(folder.path().into()).attach(true).unwrap();
    assert!(volume.probe().is_ok());
    volume.prepare().unwrap();
    std::fs::remove_file(folder.path().join("journal")).unwrap();
    assert!(volume.probe().is_err());
}
