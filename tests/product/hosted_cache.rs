use crate::args;
use crate::peers::{LISTEN, holder};
use crate::rig::peer::{self, OFFERS, RETRIEVAL, Relay, get_block, post, word, words};
use crate::rig::{BLOCK, MIB, Rig, Server, Site, assert_same, eventually, noise, tree};

fn offer(port: u16, entries: &[Vec<u8>]) -> Vec<u8> {
    [&[0, 2, 0, 3, 0, 0, 0, 0][..], &port.to_be_bytes(), &[0; 6], &entries.concat()].concat()
}

fn entry(id: &[u8], len: usize) -> Vec<u8> {
    [&words(&[BLOCK as u32, len as u32])[..], &[0, 16], b"WinINet\0\0\0\0\0\0\0\0\0", &[1], id]
        .concat()
}

fn has(cache: &Server, id: &[u8], index: u32) -> bool {
    word(&post(cache.address(), RETRIEVAL, &get_block(id, index, 1)).body, 64) > 0
}

/// Reads `file` on a new machine, and returns what that cost the origin.
fn cat(site: &Site, options: &[&std::ffi::OsStr], content: &[u8]) -> usize {
    let before = site.origin.bytes();
    assert_same(
        &Rig::default().run(&[args!["cat"], &site.source(options), args!["file"]].concat()).ok(),
        content,
    );
    site.origin.bytes() - before
}

#[test]
fn what_one_host_fetched_the_next_gets_from_the_hosted_cache() {
    for (format, serving) in [("pccrc1", LISTEN), ("pccrc2", LISTEN), ("pccrc1", "--timeout=30s")] {
        let (rig, content) = (Rig::default(), noise(1, 5 * MIB));
        let site = rig.site(&content, args!["--format", format]);
        let cache = rig.serve(args!["cache", LISTEN]);
        assert!(cat(&site, args!["--hosted-cache", cache.address(), serving], &content) > 5 * MIB);
        assert_eq!(cat(&site, args!["--hosted-cache", cache.address()], &content), 0);

        drop(cache);
        let restarted = rig.serve(args!["cache", LISTEN]);
        let standard = Relay::to(restarted.address());
        assert_eq!(cat(&site, args!["--hosted-cache", standard.address], &content), 0);
        let stored = tree::files(&rig.path(".cache"))
            .into_iter()
            .flat_map(|file| std::fs::read(file).unwrap());
        assert!(!Vec::from_iter(stored).windows(16).any(|window| *window == content[..16]));
    }
}

#[test]
fn bad_ciphertext_is_caught_by_its_reader_and_replaced_by_the_next_offer() {
    let (rig, content) = (Rig::default(), noise(2, 3 * BLOCK));
    let site = rig.site(&content, &[]);
    let id = peer::segment_id(&rig.run(args!["inspect", "www", "file", "--json"]).json(), 0);
    let (good, cache) = (holder(&rig, &site), rig.serve(args!["cache", LISTEN]));
    let liar = Relay::changing(&good.address(), peer::corrupt);
    assert_eq!(
        post(cache.address(), OFFERS, &offer(liar.port(), &[entry(&id, content.len())])).body,
        [0, 0, 0, 1, 0]
    );
    eventually(|| has(&cache, &id, 2));

    assert!(
        cat(&site, args!["--hosted-cache", cache.address(), LISTEN], &content) >= content.len()
    );
    assert_eq!(cat(&site, args!["--hosted-cache", cache.address()], &content), 0);
}

#[test]
fn a_hosted_cache_keeps_to_its_quota_and_refuses_malformed_offers() {
    let (rig, content) = (Rig::default(), noise(3, 12 * MIB));
    let site = rig.site(&content, &[]);
    let cache = rig.serve(args!["cache", LISTEN, "--cache-size=4M", "--cache-dir=hosted"]);
    cat(&site, args!["--hosted-cache", cache.address()], &content);
    let used: u64 =
        tree::files(&rig.path("hosted")).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((2 * MIB..=4 * MIB).contains(&(used as usize)), "{used}");

    let one = entry(&[1; 32], 10);
    for bad in [offer(1, &[]), offer(1, &vec![one.clone(); 129]), offer(1, &[one[..50].to_vec()])] {
        assert_eq!(post(cache.address(), OFFERS, &bad).subject(), "400");
    }
    assert_eq!(
        post(cache.address(), "/C574AC30-5794-4AEE-B1BB-6651C5315029", &[0; 48]).subject(),
        "404"
    );
}
