#![no_main]
vouchfs_fuzz::target!("state");
