//! `vouchfs serve cache`, with mounts and with offers that are written here by hand (MS-PCHC).

use crate::args;
use crate::peers::{LISTEN, holder};
use crate::rig::peer::{
    self, BLOCK_LEN_AT, OFFERS, RETRIEVAL, Relay, get_block, post, word, words,
};
use crate::rig::{BLOCK, MIB, Rig, Server, Site, assert_same, eventually, noise, tree};

/// The response that acknowledges an offer.
const OK: [u8; 5] = [0, 0, 0, 1, 0];

/// A batched offer of version 2.0, for segments that can be pulled from `port`.
fn offer(port: u16, entries: &[Vec<u8>]) -> Vec<u8> {
    let header = [0, 2, 0, 3, 0, 0, 0, 0];
    let padding = [0; 6];
    [&header[..], &port.to_be_bytes(), &padding, &entries.concat()].concat()
}

/// An offer's entry for a SHA-256 segment of `len` bytes, with the tag that Windows sends.
fn entry(id: &[u8], len: usize) -> Vec<u8> {
    let sizes = words(&[BLOCK as u32, len as u32]);
    let tag = b"WinINet\0\0\0\0\0\0\0\0\0";
    let sha256 = 1;
    [&sizes[..], &[0, tag.len() as u8], tag, &[sha256], id].concat()
}

/// Whether the cache sends this block when it is asked.
fn has(cache: &Server, id: &[u8], index: u32) -> bool {
    let response = post(cache.address(), RETRIEVAL, &get_block(id, index, 1));
    word(&response.body, BLOCK_LEN_AT) > 0
}

/// Reads `file` on a new machine, and returns what that cost the origin.
fn cat(site: &Site, options: &[&std::ffi::OsStr], content: &[u8]) -> usize {
    let before = site.origin.bytes();
    let command = [args!["cat"], &site.source(options), args!["file"]].concat();
    assert_same(&Rig::default().run(&command).ok(), content);
    site.origin.bytes() - before
}

#[test]
fn what_one_host_fetched_the_next_gets_from_the_hosted_cache() {
    // A host that listens is pulled from. The last one does not listen, and so pushes.
    for (format, serving) in [("pccrc1", LISTEN), ("pccrc2", LISTEN), ("pccrc1", "--timeout=30s")] {
        let rig = Rig::default();
        let content = noise(1, 5 * MIB);
        let site = rig.site(&content, args!["--format", format]);
        let cache = rig.serve(args!["cache", LISTEN]);
        assert!(cat(&site, args!["--hosted-cache", cache.address(), serving], &content) > 5 * MIB);
        assert_eq!(cat(&site, args!["--hosted-cache", cache.address()], &content), 0);

        drop(cache);
        let restarted = rig.serve(args!["cache", LISTEN]);
        let standard = Relay::to(restarted.address());
        assert_eq!(cat(&site, args!["--hosted-cache", standard.address], &content), 0);
        let mut stored = Vec::new();
        for file in tree::files(&rig.path(".cache")) {
            stored.extend(std::fs::read(file).unwrap());
        }
        let has_plaintext = stored.windows(16).any(|window| *window == content[..16]);
        assert!(!has_plaintext);
    }
}

#[test]
fn a_hosted_cache_that_refuses_offers_is_still_read_from() {
    let rig = Rig::default();
    let content = noise(4, MIB);
    rig.write("www/other", noise(5, BLOCK));
    let site = rig.site(&content, &[]);
    let cache = rig.serve(args!["cache", LISTEN]);
    cat(&site, args!["--hosted-cache", cache.address()], &content);
    for status in [401, 404] {
        let refusing = Relay::refusing_offers(cache.address(), status);
        let host = Rig::default();
        let options = args!["--hosted-cache", refusing.address, LISTEN, "--no-prefetch"];
        let mount = host.mount(&site.source(options));
        mount.read("other");
        eventually(|| mount.log().contains("gets no offers"));
        assert_same(&mount.read("file"), &content);
        assert!(mount.bytes_from("origin") < MIB / 2);
    }
}

#[test]
fn a_short_command_pushes_its_blocks_every_time() {
    let rig = Rig::default();
    let content = noise(6, 2 * BLOCK);
    let site = rig.site(&content, &[]);
    let id = peer::segment_id(&rig.run(args!["inspect", "www", "file", "--json"]).json(), 0);
    for run in 0..5 {
        let cache = rig.serve(args!["cache", LISTEN, "--cache-dir", format!("hosted{run}")]);
        cat(&site, args!["--hosted-cache", cache.address()], &content);
        assert!(has(&cache, &id, 0) && has(&cache, &id, 1));
    }
}

#[test]
fn bad_ciphertext_is_caught_by_its_reader_and_replaced_by_the_next_offer() {
    let rig = Rig::default();
    let content = noise(2, 3 * BLOCK);
    let site = rig.site(&content, &[]);
    let id = peer::segment_id(&rig.run(args!["inspect", "www", "file", "--json"]).json(), 0);
    let good = holder(&rig, &site);
    let cache = rig.serve(args!["cache", LISTEN]);
    let liar = Relay::changing(&good.address(), peer::corrupt);
    let bad_offer = offer(liar.port(), &[entry(&id, content.len())]);
    assert_eq!(post(cache.address(), OFFERS, &bad_offer).body, OK);
    eventually(|| has(&cache, &id, 2));

    let from_origin = cat(&site, args!["--hosted-cache", cache.address(), LISTEN], &content);
    assert!(from_origin >= content.len());
    assert_eq!(cat(&site, args!["--hosted-cache", cache.address()], &content), 0);
}

#[test]
fn a_hosted_cache_keeps_to_its_quota_and_refuses_malformed_offers() {
    let rig = Rig::default();
    let content = noise(3, 12 * MIB);
    let site = rig.site(&content, &[]);
    let cache = rig.serve(args!["cache", LISTEN, "--cache-size=4M", "--cache-dir=hosted"]);
    cat(&site, args!["--hosted-cache", cache.address()], &content);
    let used: u64 =
        tree::files(&rig.path("hosted")).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((2 * MIB..=4 * MIB).contains(&(used as usize)), "{used}");
    let status = rig.run(args!["cache", "status", "--cache-dir=hosted", "--json"]).json();
    let reported = status["used_bytes"].as_u64().unwrap() as usize;
    assert!((2 * MIB..=4 * MIB).contains(&reported), "{status}");

    let one = entry(&[1; 32], 10);
    for bad in [offer(1, &[]), offer(1, &vec![one.clone(); 129]), offer(1, &[one[..50].to_vec()])] {
        assert_eq!(post(cache.address(), OFFERS, &bad).subject(), "400");
    }
    // Offers of version 1.0 carry secrets, and so have no path over plain HTTP.
    let v1_path = "/C574AC30-5794-4AEE-B1BB-6651C5315029";
    assert_eq!(post(cache.address(), v1_path, &[0; 48]).subject(), "404");
}
