use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::*;

fn blocks(numbers: Range<u64>, len: usize) -> Vec<Verified> {
    let block = |number| {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(number).fill(&mut bytes);
        Verified::trusted_root(bytes.into())
    };
    numbers.map(block).collect()
}

fn hits(cache: &Cache, blocks: &[Verified]) -> usize {
    let wanted: Vec<_> = blocks.iter().map(|block| (*block.digest(), MIB)).collect();
    let loaded = cache.load(&wanted);
    let pairs =
        loaded.iter().zip(blocks).filter_map(|(found, block)| Some((found.as_ref()?, block)));
    pairs.inspect(|(found, block)| assert_eq!(found.bytes(), block.bytes())).count()
}

fn files(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir.join("v1")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// What `du` would report.
fn on_disk(dir: &Path) -> u64 {
    let all = files(dir).into_iter().chain([dir.to_owned(), dir.join("v1")]);
    all.filter_map(|path| fs::metadata(path).ok()).map(|file| file.blocks() * 512).sum()
}

#[test]
fn many_small_blocks_outlive_the_process_in_a_few_files() {
    let dir = tempfile::tempdir().unwrap();
    let all = blocks(0..30_000, 100);
    for batch in all.chunks(1000) {
        Cache::open(dir.path(), 1024 * MIB).store(batch);
    }
    assert_eq!(hits(&Cache::open(dir.path(), 1024 * MIB), &all), all.len());
    assert!(files(dir.path()).len() < 8);
    assert_eq!(fs::metadata(dir.path()).unwrap().mode() & 0o777, 0o700);
}

#[test]
fn writers_that_share_a_folder_never_pass_the_quota() {
    let dir = tempfile::tempdir().unwrap();
    let caches = [0, 1, 2].map(|_| Cache::open(dir.path(), 2 * MIB));
    for round in 0..300 {
        let len = [65_536, 1500, 40][round as usize % 7 % 3];
        let batch = blocks(round * 100..round * 100 + if len > 2000 { 2 } else { 60 }, len);
        caches[round as usize % 3].store(&batch);
        assert!(on_disk(dir.path()) <= 2 * MIB);
        assert_eq!(hits(&caches[(round as usize + 1) % 3], &batch), batch.len());
    }
    drop(caches);
    Cache::open(dir.path(), MIB);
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
    assert_eq!((hits(&cache, &old[..1]), hits(&cache, &old[6..12])), (1, 0));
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
            let victims = files(dir.path()).into_iter();
            victims
                .filter(|path| path.to_str().unwrap().ends_with(suffix))
                .for_each(|p| damage(&p));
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
    let (cache, all) = (Cache::open(&dir.path().join("cache"), MIB), blocks(0..10, 100));
    cache.store(&all);
    fs::remove_dir_all(dir.path().join("cache")).unwrap();
    assert_eq!(hits(&cache, &all), 0);
    cache.store(&all);
    assert_eq!(hits(&cache, &all), 10);
}

#[test]
fn a_quota_of_zero_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (cache, all) = (Cache::open(dir.path(), 0), blocks(0..10, 100));
    cache.store(&all);
    assert_eq!((hits(&cache, &all), fs::read_dir(dir.path()).unwrap().count()), (0, 0));
}
