//! Tests of the block store through `Cache`. Each `Cache` stands for a process.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::*;
use crate::format::{KIB, MIB};
use crate::verify::{Algorithm, Digest, Verified};

fn blocks(numbers: Range<u64>, len: usize) -> Vec<Verified> {
    let block = |number| {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(number).fill(&mut bytes);
        Verified::trusted_root(bytes.into())
    };
    numbers.map(block).collect()
}

/// How many of the blocks can be loaded.
fn hits(cache: &Cache, blocks: &[Verified]) -> usize {
    let wanted: Vec<_> = blocks.iter().map(|block| (*block.digest(), MIB)).collect();
    let mut hits = 0;
    for (found, block) in cache.load(&wanted).iter().zip(blocks) {
        if let Some(found) = found {
            assert_eq!(found.bytes(), block.bytes());
            hits += 1;
        }
    }
    hits
}

fn files(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir.join("v1")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// What `du` would report.
fn on_disk(dir: &Path) -> u64 {
    let all = files(dir).into_iter().chain([dir.to_owned(), dir.join("v1")]);
    all.filter_map(|path| fs::metadata(path).ok()).map(|file| file.blocks() * 512).sum()
}

fn packs(dir: &Path) -> Vec<PathBuf> {
    let mut packs = files(dir);
    packs.retain(|path| path.extension() == Some("pack".as_ref()));
    packs.sort();
    packs
}

fn digests(blocks: &[Verified]) -> Vec<Digest> {
    blocks.iter().map(|block| *block.digest()).collect()
}

/// The pin store `name` of the cache in `dir`, as another process would open it.
fn pin_store(dir: &Path, name: &str) -> Cache {
    Cache::unevicting(&dir.join("v1/pins").join(name))
}

#[test]
fn many_small_blocks_outlive_the_process_in_a_few_files() {
    let dir = tempfile::tempdir().unwrap();
    let all = blocks(0..30_000, 100);
    for batch in all.chunks(1000) {
        Cache::open(dir.path(), 1024 * MIB).store(batch);
    }
    assert_eq!(hits(&Cache::open(dir.path(), 1024 * MIB), &all), all.len());
    assert!(packs(dir.path()).len() < 3);
    assert!(files(dir.path()).len() < 8);
    assert_eq!(fs::metadata(dir.path()).unwrap().mode() & 0o777, 0o700);
}

#[test]
fn writers_that_share_a_folder_never_pass_the_quota() {
    let dir = tempfile::tempdir().unwrap();
    let caches = [0, 1, 2].map(|_| Cache::open(dir.path(), 2 * MIB));
    for round in 0..300 {
        let len = [65_536, 1500, 40][round as usize % 7 % 3];
        let count = if len > 2000 { 2 } else { 60 };
        let batch = blocks(round * 100..round * 100 + count, len);
        caches[round as usize % 3].store(&batch);
        assert!(on_disk(dir.path()) <= 2 * MIB);
        assert_eq!(hits(&caches[(round as usize + 1) % 3], &batch), batch.len());
    }
    drop(caches);
    Cache::open(dir.path(), MIB).confirm_size();
    assert!(on_disk(dir.path()) <= MIB);
}

#[test]
fn a_block_that_was_read_outlasts_ones_that_were_not() {
    let dir = tempfile::tempdir().unwrap();
    let old = blocks(0..48, 65_536);
    Cache::open(dir.path(), 4 * MIB).store(&old);
    for path in files(dir.path()) {
        fs::File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let cache = Cache::open(dir.path(), 4 * MIB);
    assert_eq!(hits(&cache, &old[..1]), 1);
    cache.store(&blocks(100..130, 65_536));
    assert_eq!(hits(&cache, &old[..1]), 1);
    assert_eq!(hits(&cache, &old[6..12]), 0);
}

#[test]
fn any_damage_to_any_file_is_a_miss_and_heals() {
    let damages: [fn(&Path); 4] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::write(path, b"").unwrap(),
        |path| fs::write(path, &fs::read(path).unwrap()[..30]).unwrap(),
        |path| {
            let mut bytes = fs::read(path).unwrap();
            fastrand::Rng::with_seed(u64::MAX).fill(&mut bytes);
            fs::write(path, bytes).unwrap();
        },
    ];
    let all = blocks(0..100, 3000);
    for damage in damages {
        for suffix in ["table", "pack"] {
            let dir = tempfile::tempdir().unwrap();
            let cache = Cache::open(dir.path(), 8 * MIB);
            cache.store(&all);
            for path in files(dir.path()) {
                if path.to_str().unwrap().ends_with(suffix) {
                    damage(&path);
                }
            }
            hits(&cache, &all);
            cache.store(&all);
            assert_eq!(hits(&cache, &all), all.len());
            assert_eq!(hits(&Cache::open(dir.path(), 8 * MIB), &all), all.len());
        }
    }
}

#[test]
fn a_folder_deleted_under_a_running_cache_comes_back() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(&dir.path().join("cache"), MIB);
    let all = blocks(0..10, 100);
    cache.store(&all);
    fs::remove_dir_all(dir.path().join("cache")).unwrap();
    assert_eq!(hits(&cache, &all), 0);
    cache.store(&all);
    assert_eq!(hits(&cache, &all), 10);
}

#[test]
fn a_quota_of_zero_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), 0);
    let all = blocks(0..10, 100);
    cache.store(&all);
    assert_eq!(hits(&cache, &all), 0);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn reading_and_asking_for_the_quota_make_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), 2 * MIB);
    assert_eq!(cache.quota(), 2 * MIB);
    assert_eq!(hits(&cache, &blocks(0..3, 100)), 0);
    assert_eq!(cache.used(), 0);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_default_never_cuts_down_a_folder_that_has_no_quota() {
    let dir = tempfile::tempdir().unwrap();
    let old = blocks(0..128, 65_536);
    Cache::open(dir.path(), 16 * MIB).store(&old);
    fs::remove_file(dir.path().join("v1/quota")).unwrap();

    let with_small_default = || Cache::new(dir.path(), Quota::of_folder(2 * MIB));
    with_small_default().store(&blocks(200..202, 65_536));
    assert_eq!(hits(&with_small_default(), &old), old.len());
    for round in 3..30 {
        with_small_default().store(&blocks(round * 100..round * 100 + 8, 65_536));
        assert!((8 * MIB..=10 * MIB).contains(&on_disk(dir.path())));
    }
}

#[test]
fn idle_writers_cannot_use_up_the_quota() {
    let dir = tempfile::tempdir().unwrap();
    let mut idle = Vec::new();
    for round in 0..40 {
        let cache = Cache::open(dir.path(), 2 * MIB);
        let batch = blocks(round * 10..round * 10 + 3, 65_536);
        cache.store(&batch);
        assert_eq!(hits(&cache, &batch), batch.len());
        assert!(on_disk(dir.path()) <= 2 * MIB);
        idle.push(cache);
    }
    let again = blocks(1000..1001, 100);
    idle[0].store(&again);
    assert_eq!(hits(&idle[1], &again), 1);
}

#[test]
fn storing_what_will_not_be_kept_evicts_nothing_that_will() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), 4 * MIB);
    let index = blocks(0..30, 20_000);
    for (round, object) in (1..).zip(index.chunks(1)) {
        cache.store(object);
        cache.store(&blocks(round * 100..round * 100 + 3, 65_536));
    }
    let is_kept = cache.will_keep(&digests(&index));
    assert!(is_kept.contains(&true) && is_kept.contains(&false));
    for (object, is_kept) in index.chunks(1).zip(is_kept) {
        if !is_kept {
            cache.store(object);
        }
    }
    assert_eq!(hits(&cache, &index), index.len());
}

#[test]
fn no_pack_gets_the_id_of_one_that_was_removed() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), 4 * MIB);
    cache.store(&blocks(0..1, 100));
    let first = packs(dir.path());
    cache.clear().unwrap();
    cache.store(&blocks(1..2, 100));
    assert!(packs(dir.path()) > first);
}

#[test]
fn a_pack_that_another_release_put_under_an_old_id_is_not_taken_for_the_old_one() {
    let dir = tempfile::tempdir().unwrap();
    let old = blocks(0..4, 1000);
    let new = blocks(4..8, 1000);
    let reader = Cache::open(dir.path(), 4 * MIB);
    Cache::open(dir.path(), 4 * MIB).store(&old);
    assert_eq!(hits(&reader, &old), old.len());

    fs::remove_file(&packs(dir.path())[0]).unwrap();
    fs::remove_file(dir.path().join("v1/counter")).unwrap();
    Cache::open(dir.path(), 4 * MIB).store(&new);
    assert_eq!(hits(&reader, &new), new.len());
    assert_eq!(reader.contains(&digests(&old)), [false; 4]);
}

#[test]
fn a_pin_store_that_is_renamed_or_made_again_is_read_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), 8 * MIB);
    let pins = dir.path().join("v1/pins");
    let [first, second, third] = [0..4, 4..8, 8..12].map(|numbers| blocks(numbers, 1000));
    assert_eq!(hits(&cache, &first), 0);
    pin_store(dir.path(), "a").try_store(&first).unwrap();
    assert_eq!(hits(&cache, &first), 4);

    fs::remove_dir_all(pins.join("a")).unwrap();
    pin_store(dir.path(), "a").try_store(&second).unwrap();
    assert_eq!(hits(&cache, &second), 4);

    fs::rename(pins.join("a"), pins.join("b")).unwrap();
    pin_store(dir.path(), "a").try_store(&third).unwrap();
    assert_eq!([&first, &second, &third].map(|blocks| hits(&cache, blocks)), [0, 4, 4]);
}

#[test]
fn names_with_one_key_do_not_replace_each_other() {
    let dir = tempfile::tempdir().unwrap();
    let store = Cache::unevicting(dir.path());
    let names = [1, 2].map(|last| {
        let mut bytes = [7; 32];
        bytes[31] = last;
        Algorithm::Sha256.cut(&bytes)
    });
    store.write(&names.map(|name| pack::Record::metadata(name, b"value")));
    assert_eq!(store.contains(&names), [true, true]);
}

#[test]
fn thinning_out_pins_fails_no_read_and_stays_within_the_quota() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), 8 * MIB);
    let all = blocks(0..700, 10_000);
    pin_store(dir.path(), "a").try_store(&all).unwrap();
    cache.store(&blocks(1000..1100, 10_000));
    let kept = Vec::from_iter(all.iter().skip(1).step_by(2).cloned());
    let names = Vec::from_iter(kept.iter().map(|block| block.digest().prefix()));

    let store = pin_store(dir.path(), "a");
    std::thread::scope(|scope| {
        let thinning = scope.spawn(|| store.thin_out(&|name| names.contains(&name)).unwrap());
        while !thinning.is_finished() {
            assert_eq!(hits(&cache, &kept), kept.len());
            let _lock = cache.folder.lock().unwrap();
            assert!(cache.used() <= 8 * MIB);
        }
    });
    assert_eq!(hits(&cache, &kept), kept.len());
    assert!(store.used() < 3_500_000 + 200 * KIB);
}

#[test]
fn a_lock_from_another_host_or_release_keeps_the_folder() {
    let dir = tempfile::tempdir().unwrap();
    let cache = Cache::open(dir.path(), MIB);
    cache.confirm_size();
    for take_lock in [lock::lock_on_every_host, lock::lock_on_this_host] {
        let held = cache.folder.lock().unwrap();
        assert!(take_lock(cache.folder.path(), Duration::ZERO).is_err());
        drop(held);
        assert!(take_lock(cache.folder.path(), Duration::ZERO).is_ok());
    }
}
