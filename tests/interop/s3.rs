//! Buckets: on rclone's S3 server, which checks signatures, and on stand-ins for AWS's services.
//!
//! Each test runs in a network that has only loopback, since AWS's crates have addresses of their own.

use std::ffi::OsStr;
use std::fs;
use std::time::{Duration, SystemTime};

use crate::rig::daemon::Daemon;
use crate::rig::lan::Namespace;
use crate::rig::nginx::Nginx;
use crate::rig::{self, Fault, MIB, Origin, Outcome, Rig, eventually, noise, rclone, tree};
use crate::{args, make_certificates};

const SOURCE: &str = "s3://bucket/";
const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "KEYID"), ("AWS_SECRET_ACCESS_KEY", "SECRET")];
const KEYS_AS_JSON: &str = r#"{"Version": 1, "AccessKeyId": "KEYID", "SecretAccessKey": "SECRET"}"#;

/// A published bucket, and a machine whose every AWS endpoint is a server of the test.
struct Cloud {
    rig: Rig,
    root: String,
    /// Serves the bucket by path, and checks nothing.
    stand_in: Origin,
    /// Serves the folder `services`.
    services: Origin,
}

fn in_cloud(test: impl FnOnce(Cloud) + Send) {
    // This may install it, which needs the network.
    rclone::program();
    Namespace::create().enter(|| {
        let mut rig = Rig::default();
        rig.write("s3/bucket/file", "content");
        rig.write("s3/bucket/large", noise(1, 32 * MIB));
        let root = rig.publish(&rig.path("s3/bucket"), &[]);
        let stand_in = Origin::serve(&rig.path("s3"));
        let services = Origin::serve(&rig.dir("services"));
        rig.set_variables(&[("AWS_EC2_METADATA_SERVICE_ENDPOINT", &services.url)]);
        for service in ["STS", "SSO", "SSO_OIDC"] {
            rig.set_variables(&[(&format!("AWS_ENDPOINT_URL_{service}"), &services.url)]);
        }
        test(Cloud { rig, root, stand_in, services });
    });
}

impl Cloud {
    /// The S3 server, for the access key `KEYID` with the secret `SECRET`.
    fn start_server(&self) -> Daemon {
        let address = format!("127.0.0.1:{}", rig::free_port());
        let mut command = self.rig.program(rclone::program());
        command.args([
            "serve",
            "s3",
            "s3",
            "--quiet",
            "--auth-key=KEYID,SECRET",
            "--addr",
            &address,
        ]);
        Daemon::start(command, address)
    }

    fn cat(&self, options: &[&OsStr], variables: &[(&str, &str)]) -> Outcome {
        let cat =
            args!["cat", SOURCE, "file", "--root", self.root, "--cache-size=0", "--timeout=3s"];
        rig::run(self.rig.command(cat).args(options).envs(variables.iter().copied()))
    }

    fn mount(&self, endpoint: &str) -> rig::Mount<'_> {
        self.rig.mount(args![
            SOURCE,
            "--root",
            self.root,
            "--s3-endpoint",
            endpoint,
            "--no-prefetch"
        ])
    }

    /// Has the container service give a key that is valid for so long.
    fn offer_key(&self, id: &str, life: Duration) {
        let expiry = humantime::format_rfc3339_seconds(SystemTime::now() + life);
        let key = format!(
            r#"{{"AccessKeyId": "{id}", "SecretAccessKey": "s", "Token": "t", "Expiration": "{expiry}"}}"#
        );
        fs::rename(self.rig.write("next key", key), self.rig.path("services/key")).unwrap();
    }

    fn use_container_service(&mut self) {
        let url = format!("{}key", self.services.url);
        self.rig.set_variables(&[("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url)]);
    }

    /// The `Authorization` header of the last request to the stand-in, in lower case.
    fn last_signature(&self) -> String {
        let last = self.stand_in.requests().pop().unwrap();
        last.header("authorization").unwrap_or_default().to_owned()
    }
}

fn error(status: &str, code: &str, more: &str) -> Fault {
    let body = format!("<Error><Code>{code}</Code><Message>text</Message>{more}</Error>");
    Fault::Reply(format!("{status}\r\nContent-Type: application/xml"), body)
}

fn profile(id: &str, secret: &str) -> String {
    format!("[default]\naws_access_key_id = {id}\naws_secret_access_key = {secret}\n")
}

#[test]
fn a_bucket_mounts_with_each_kind_of_local_credentials() {
    in_cloud(|cloud| {
        let server = cloud.start_server();
        let url = server.url();
        let endpoint = ("AWS_ENDPOINT_URL", url.as_str());
        assert_eq!(cloud.cat(&[], &[endpoint, KEYS[0], KEYS[1]]).ok(), b"content");
        cloud.cat(&[], &[endpoint, ("AWS_ACCESS_KEY_ID", "KEYID\r"), KEYS[1]]).ok();
        let wrong = ("AWS_SECRET_ACCESS_KEY", "wrong");
        cloud.cat(&[], &[endpoint, KEYS[0], wrong]).fails(1, "SignatureDoesNotMatch");
        cloud.cat(args!["--s3-endpoint", url], &[]).fails(1, "--s3-anonymous");
        cloud.cat(args!["--s3-anonymous"], &[endpoint]).fails(1, "answered 4");

        cloud.rig.write("keys.json", KEYS_AS_JSON);
        let profiles = format!(
            "[default]\nregion = eu-west-1\nendpoint_url = {url}\n\
             [profile p]\ncredential_process = cat keys.json"
        );
        cloud.rig.write(".aws/config", profiles);
        cloud.cat(&[], &[endpoint, ("AWS_PROFILE", "p")]).ok();
        cloud.cat(&[], &[endpoint, ("AWS_PROFILE", "q")]).fails(1, "no usable profile \"q\"");
        cloud.rig.write(".aws/credentials", "[default]\nhunter2\n");
        let unparsed = cloud.cat(&[], &[endpoint]).fails(1, ".aws/credentials: line 2");
        assert!(!unparsed.stderr.contains("hunter2"));
        let indented = "[default]\n  aws_access_key_id: KEYID\n  aws_secret_access_key = SECRET\n";
        cloud.rig.write(".aws/credentials", indented);
        let mount = cloud.rig.mount(args![SOURCE, "--root", cloud.root]);
        tree::assert_equal(&mount.path, &cloud.rig.path("s3/bucket"));
    });
}

#[test]
fn keys_are_literal() {
    in_cloud(|mut cloud| {
        cloud.rig.set_variables(&KEYS);
        let prefixes = ["v1+build5", "a#b", "a?b", "a%20b", "a b", "é&=;:@,$!*'()"];
        for prefix in prefixes {
            cloud.rig.write(&format!("s3/bucket/{prefix}/x+y %41?é"), prefix);
            cloud.rig.publish(&cloud.rig.path("s3/bucket").join(prefix), &[]);
        }
        let server = cloud.start_server();
        for endpoint in [server.url(), cloud.stand_in.url.clone()] {
            for prefix in prefixes {
                let source = format!("{SOURCE}{prefix}/");
                let cat = args!["cat", source, "x+y %41?é", "--trust-origin", "--cache-size=0"];
                let cat = cloud.rig.run(&[cat, args!["--s3-endpoint", endpoint]].concat());
                assert_eq!(cat.text(), prefix);
            }
        }
        // Amazon reads a bare plus as a space.
        assert!(cloud.stand_in.requests().iter().all(|request| !request.path.contains('+')));
    });
}

#[test]
fn a_key_that_is_renewed_in_its_file_needs_no_remount() {
    in_cloud(|cloud| {
        let server = cloud.start_server();
        cloud.rig.write(".aws/credentials", profile("KEYID", "SECRET"));
        assert_eq!(cloud.mount(&server.url()).read("file"), b"content");
        cloud.rig.write(".aws/credentials", profile("KEYID", "revoked"));
        let mount = cloud.mount(&server.url());
        mount.assert_eio("large", 0);
        cloud.rig.write(".aws/credentials", profile("KEYID", "SECRET"));
        rig::assert_same(&mount.read("large"), &noise(1, 32 * MIB));
    });
}

#[test]
fn the_last_key_serves_while_its_source_is_down() {
    in_cloud(|mut cloud| {
        cloud.use_container_service();
        cloud.offer_key("first", Duration::from_secs(20));
        let mount = cloud.mount(&cloud.stand_in.url);
        cloud.services.go_down();
        let asked = cloud.services.requests().len();
        let mut offsets = (0..256).map(|step| step * 101 % 256 * MIB / 8);
        let mut read_on = || {
            std::thread::sleep(Duration::from_millis(200));
            mount.read_at("large", offsets.next().unwrap(), 1).unwrap();
        };
        while cloud.services.requests().len() == asked {
            read_on();
        }
        for _ in 0..10 {
            read_on();
        }
        assert!(cloud.last_signature().contains("credential=first/"));
        cloud.offer_key("second", Duration::from_secs(3600));
        cloud.services.recover();
        while !cloud.last_signature().contains("credential=second/") {
            read_on();
        }
    });
}

#[test]
fn an_expired_key_of_an_aws_service_is_tried_while_that_service_is_down() {
    in_cloud(|mut cloud| {
        cloud.use_container_service();
        cloud.offer_key("first", Duration::from_secs(2));
        let mount = cloud.mount(&cloud.stand_in.url);
        cloud.services.go_down();
        std::thread::sleep(Duration::from_secs(2));
        assert_eq!(mount.read("file"), b"content");

        // Once the bucket refuses it, a read waits for the next.
        cloud.stand_in.misbehave(|request| {
            let is_old = request.headers.contains("credential=first/");
            is_old.then(|| error("400 Bad Request", "ExpiredToken", ""))
        });
        cloud.offer_key("second", Duration::from_secs(3600));
        let mut faults = std::iter::repeat_n(Fault::HangUp, 8);
        cloud.services.misbehave(move |_| faults.next());
        mount.read_at("large", 0, 1).unwrap();
    });
}

#[test]
fn an_instance_gives_its_role_and_its_region() {
    in_cloud(|cloud| {
        cloud.offer_key("role", Duration::from_secs(3600));
        let key = fs::read_to_string(cloud.rig.path("services/key")).unwrap();
        cloud.services.misbehave(move |request| {
            let body = match request.path.rsplit('/').next().unwrap() {
                "token" => "token",
                "region" => "cn-north-1",
                "" => "reader",
                _ => &key,
            };
            let head = "200 OK\r\nx-aws-ec2-metadata-token-ttl-seconds: 600";
            Some(Fault::Reply(head.into(), body.into()))
        });
        cloud.cat(args!["--s3-endpoint", cloud.stand_in.url], &[]).ok();
        assert!(cloud.last_signature().contains("credential=role/"));
        cloud.cat(args!["--proxy", cloud.stand_in.url], &[]);
        let asked = cloud.stand_in.requests().pop().unwrap();
        assert_eq!(asked.path, "bucket.s3.cn-north-1.amazonaws.com.cn:443");
    });
}

#[test]
fn a_mount_starts_offline_while_the_source_of_its_key_is_down() {
    in_cloud(|mut cloud| {
        cloud.use_container_service();
        cloud.offer_key("key", Duration::from_secs(3600));
        cloud.rig.run(args!["key", "generate", "key.pem"]).ok();
        cloud.rig.publish(&cloud.rig.path("s3/bucket"), args!["--sign=key.pem"]);
        let source = args![SOURCE, "--trust=key.pub.pem", "--s3-endpoint", cloud.stand_in.url];
        assert_eq!(cloud.rig.mount(source).read("file"), b"content");
        cloud.services.go_down();
        let mount = cloud.rig.mount(source);
        assert_eq!(mount.read("file"), b"content");
        cloud.services.recover();
        eventually(|| mount.read_at("large", 0, 1).is_ok());
    });
}

#[test]
fn a_slow_credential_process_runs_once_and_is_awaited() {
    in_cloud(|cloud| {
        cloud.rig.write("keys.json", KEYS_AS_JSON);
        let process = "sh -c 'echo run >> runs; sleep 12; cat keys.json'";
        cloud.rig.write(".aws/config", format!("[default]\ncredential_process = {process}\n"));
        let cat =
            args!["cat", SOURCE, "file", "--trust-origin", "--s3-endpoint", cloud.stand_in.url];
        assert_eq!(cloud.rig.run(cat).ok(), b"content");
        assert_eq!(fs::read_to_string(cloud.rig.path("runs")).unwrap(), "run\n");
    });
}

#[test]
fn each_refusal_is_told_with_its_code_and_cause() {
    in_cloud(|cloud| {
        let table = [
            ("403 Forbidden", "RequestTimeTooSkewed", "clock"),
            ("400 Bad Request", "ExpiredToken", "renew"),
            ("403 Forbidden", "InvalidObjectState", "restore"),
            ("404 Not Found", "NoSuchBucket", "bucket does not exist"),
            ("403 Forbidden", "AccessDenied", "s3:GetObject"),
            ("400 Bad Request", "KMS.DisabledException", "text"),
        ];
        let endpoint = args!["--s3-endpoint", cloud.stand_in.url];
        for (status, code, cause) in table {
            cloud.stand_in.misbehave_always(error(status, code, ""));
            cloud.cat(endpoint, &KEYS).fails(1, code).fails(1, cause);
            let by_head = [args!["cat", SOURCE, "file", "--trust-origin"], endpoint].concat();
            rig::run(cloud.rig.command(&by_head).envs(KEYS)).fails(1, code);
        }
        let sso = "[default]\nsso_session = s\nsso_account_id = 1\nsso_role_name = r\n\
                   [sso-session s]\nsso_region = us-east-1\nsso_start_url = https://sso.invalid/";
        cloud.rig.write(".aws/config", sso);
        cloud.cat(endpoint, &[]).fails(1, "aws sso login");
    });
}

#[test]
fn a_bucket_is_asked_at_the_host_that_the_aws_tools_choose() {
    in_cloud(|cloud| {
        // As the proxy, the stand-in is told the host and connects to nothing.
        cloud.stand_in.misbehave_always(Fault::answer("403 Forbidden"));
        let host = |variables: &[(&str, &str)], config: &str| {
            cloud.rig.write(".aws/config", format!("[default]\n{config}"));
            cloud.cat(args!["--proxy", cloud.stand_in.url], &[&KEYS, variables].concat());
            cloud.stand_in.requests().pop().unwrap().path.replace(":443", "")
        };
        let regions = [
            ("eu-west-1", "bucket.s3.eu-west-1.amazonaws.com"),
            ("cn-north-1", "bucket.s3.cn-north-1.amazonaws.com.cn"),
            ("us-iso-east-1", "bucket.s3.us-iso-east-1.c2s.ic.gov"),
            ("us-gov-west-1", "bucket.s3.us-gov-west-1.amazonaws.com"),
            ("", "bucket.s3.us-east-1.amazonaws.com"),
        ];
        for (region, expected) in regions {
            assert_eq!(host(&[("AWS_REGION", region)], ""), expected);
        }
        let fips = host(&[("AWS_USE_FIPS_ENDPOINT", "true")], "region = us-east-2");
        assert_eq!(fips, "bucket.s3-fips.us-east-2.amazonaws.com");
        let dual_stack = host(&[], "region = us-east-2\nuse_dualstack_endpoint = true");
        assert_eq!(dual_stack, "bucket.s3.dualstack.us-east-2.amazonaws.com");
        let services = "endpoint_url = https://any.invalid\nservices = own\n\
                        [services own]\ns3 =\n  endpoint_url = https://s3.invalid";
        assert_eq!(host(&[], services), "s3.invalid");
        assert_eq!(
            host(&[("AWS_ENDPOINT_URL_S3", "https://var.invalid")], services),
            "var.invalid"
        );
        let ignored = host(&[("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")], services);
        assert_eq!(ignored, "bucket.s3.us-east-1.amazonaws.com");
    });
}

#[test]
fn a_redirect_within_the_service_is_signed_anew_and_one_out_of_it_is_not_signed() {
    in_cloud(|cloud| {
        let server = cloud.start_server();
        let redirect_to = |base: String| {
            cloud.stand_in.misbehave(move |request| {
                let target = format!("{base}{}", &request.path[1..]);
                Some(Fault::Answer(format!("307 Temporary Redirect\r\nLocation: {target}")))
            });
        };
        let endpoint = args!["--s3-endpoint", cloud.stand_in.url];
        redirect_to(server.url());
        assert_eq!(cloud.cat(endpoint, &KEYS).ok(), b"content");

        let outside = Origin::serve(&cloud.rig.path("s3"));
        redirect_to(outside.url.replace("127.0.0.1", "localhost"));
        assert_eq!(cloud.cat(endpoint, &KEYS).ok(), b"content");
        assert!(outside.requests().iter().all(|request| request.header("authorization").is_none()));

        cloud.stand_in.misbehave(|request| {
            let region = "<Region>eu-west-3</Region>";
            let is_wrong = !request.headers.contains("/eu-west-3/s3/");
            is_wrong.then(|| error("400 Bad Request", "AuthorizationHeaderMalformed", region))
        });
        assert_eq!(cloud.cat(endpoint, &KEYS).ok(), b"content");
    });
}

#[test]
fn sts_is_asked_with_the_users_authority_and_through_the_users_proxy() {
    in_cloud(|mut cloud| {
        make_certificates(&cloud.rig);
        let answer = "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult>\
            <Credentials><AccessKeyId>role</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
            <SessionToken>t</SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration></Credentials>\
            </AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>";
        let [cert, key] = ["cert.pem", "key.pem"].map(|name| cloud.rig.path(name));
        let server = format!(
            "ssl; ssl_certificate {cert:?}; ssl_certificate_key {key:?};
             if ($remote_addr != 127.0.0.3) {{ return 403; }} return 200 '{answer}';"
        );
        let sts = Nginx::start(&cloud.rig, &server);
        let token = cloud.rig.write("token", "token");
        cloud.rig.set_variables(&[
            ("AWS_ENDPOINT_URL_STS", &sts.url.replace("http:", "https:")),
            ("AWS_WEB_IDENTITY_TOKEN_FILE", token.to_str().unwrap()),
            ("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/reader"),
        ]);
        let socks = Daemon::socks(&cloud.rig, "127.0.0.3", &[]);
        let proxy = format!("--proxy=socks5://{}", socks.address);
        let endpoint = format!("--s3-endpoint={}", cloud.stand_in.url);
        cloud.cat(args![endpoint, proxy], &[]).fails(1, "--ca-cert");
        cloud.cat(args![endpoint, "--ca-cert=ca.pem"], &[]).fails(1, "needs AWS credentials");
        cloud.cat(args![endpoint, proxy], &[("AWS_CA_BUNDLE", "ca.pem")]).ok();
        cloud.cat(args![endpoint, proxy, "--ca-cert=ca.pem"], &[]).ok();
        assert!(cloud.last_signature().contains("credential=role/"));
    });
}
