#![no_main]
vouchfs_fuzz::target!("answers");
