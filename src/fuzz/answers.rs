//! What a web server or a bucket sends besides a file: redirects, errors, listings and certificates.

use super::{Parser, literals};
use crate::source::fuzz as source;

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: source::retry_after, seeds: || literals(&["120", DATES]) },
    Parser { feed: source::redirect, seeds: || literals(REDIRECTS) },
    Parser { feed: source::certificate_subject, seeds: || literals(&[SUBJECT]) },
    Parser { feed: source::bucket_listing, seeds: || literals(&[LISTING]) },
    Parser { feed: source::bucket_error, seeds: || literals(ERRORS) },
];

const DATES: &str = "Fri, 01 Jan 2100 00:00:02 GMT\nFriday, 01-Jan-60 00:00:00 GMT";
const REDIRECTS: &[&str] =
    &["../z?a=1\nid=7; Path=/; Max-Age=60\nb=\"c\"; Domain=a.example", "http://b.example/x%2Fy;z"];
/// `CN=a.example`, in DER.
const SUBJECT: &str = "\x31\x12\x30\x10\x06\x03\x55\x04\x03\x0c\x09a.example";
const LISTING: &str = "<ListBucketResult><EncodingType>url</EncodingType><Contents><Key>a+b/%41</Key>\
    <Size>1</Size><ETag>\"e\"</ETag><LastModified>2009-10-12T17:50:30.000Z</LastModified></Contents>\
    <IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></ListBucketResult>";
const ERRORS: &[&str] = &[
    "<Error><Code>AccessDenied</Code><Message>a&#10;b</Message></Error>",
    "<Error><Code>Other</Code><Message>\u{e9}&#9;b</Message><Region>r</Region></Error>",
];
