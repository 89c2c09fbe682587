//! MinIO from conda-forge: an S3 server that checks signatures and has conditional writes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::daemon::Daemon;
use super::{Rig, eventually, free_port, rclone, run};

const KEY_ID: &str = "KEYID";
const SECRET: &str = "SECRETKEY";

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("minio");
    let program = dir.join("bin/minio");
    if !program.exists() {
        let create = ["create", "-qy", "-c", "conda-forge", "minio-server", "-p"];
        run(Command::new("micromamba").args(create).arg(&dir)).ok();
    }
    program
});

/// A running server with the empty bucket `bucket`. It has to be in a network namespace without a link.
pub struct Minio {
    pub daemon: Daemon,
    rig: Rig,
}

/// An object, as rclone lists it.
#[derive(Debug, PartialEq)]
pub struct Object {
    pub len: usize,
    pub modified: String,
}

/// Installs the programs, which needs the network.
pub fn install() {
    LazyLock::force(&PROGRAM);
    rclone::program();
}

/// Gives a machine the key, and the server at `url` for vouchfs and for rclone's remote `s3:`.
pub fn connect(rig: &mut Rig, url: &str) {
    rig.set_variables(&[
        ("AWS_ACCESS_KEY_ID", KEY_ID),
        ("AWS_SECRET_ACCESS_KEY", SECRET),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ENDPOINT_URL", url),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("RCLONE_CONFIG_S3_TYPE", "s3"),
        ("RCLONE_CONFIG_S3_PROVIDER", "Minio"),
        ("RCLONE_CONFIG_S3_ENV_AUTH", "true"),
        ("RCLONE_CONFIG_S3_ENDPOINT", url),
    ]);
}

impl Minio {
    pub fn start() -> Self {
        Self::start_in(None)
    }

    /// `data` is where it keeps its objects, if not in a folder of its own.
    pub fn start_in(data: Option<&Path>) -> Self {
        let mut rig = Rig::default();
        let address = format!("127.0.0.1:{}", free_port());
        let mut command = rig.program(&*PROGRAM);
        command.args(["server", "--quiet", "--address", &address]);
        command.arg(data.map_or_else(|| rig.dir("data"), Path::to_owned));
        command.envs([("MINIO_ROOT_USER", KEY_ID), ("MINIO_ROOT_PASSWORD", SECRET)]);
        command.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "on")]);
        let daemon = Daemon::start(command, address);
        connect(&mut rig, &daemon.url());
        let server = Self { daemon, rig };
        eventually(|| run(server.rclone().args(["mkdir", "s3:bucket"])).code == Some(0));
        server
    }

    /// A new machine that has the key.
    pub fn client(&self) -> Rig {
        let mut rig = Rig::default();
        connect(&mut rig, &self.daemon.url());
        rig
    }

    pub fn rclone(&self) -> Command {
        let mut command = self.rig.program(rclone::program());
        command.arg("--quiet");
        command
    }

    pub fn put(&self, key: &str, bytes: impl AsRef<[u8]>) {
        let file = self.rig.write("upload", bytes);
        run(self
            .rclone()
            .args(["copyto", "--ignore-times"])
            .arg(file)
            .arg(format!("s3:bucket/{key}")))
        .ok();
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        run(self.rclone().arg("cat").arg(format!("s3:bucket/{key}"))).ok()
    }

    /// The object's headers and metadata, by their names in lower case.
    pub fn labels(&self, key: &str) -> serde_json::Value {
        let stat = ["lsjson", "--stat", "--metadata", &format!("s3:bucket/{key}")];
        run(self.rclone().args(stat)).json()["Metadata"].take()
    }

    /// All objects, by their keys.
    pub fn objects(&self) -> BTreeMap<String, Object> {
        let list = [
            "lsjson",
            "-R",
            "--fast-list",
            "--files-only",
            "--use-server-modtime",
            "--no-mimetype",
        ];
        let listed = run(self.rclone().args(list).arg("s3:bucket")).json();
        let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
        let mut objects = BTreeMap::new();
        for item in listed.as_array().unwrap() {
            let len = item["Size"].as_u64().unwrap() as usize;
            objects.insert(text(&item["Path"]), Object { len, modified: text(&item["ModTime"]) });
        }
        objects
    }

    /// The keys and sizes of the objects that `work` writes.
    pub fn written_by(&self, work: impl FnOnce()) -> BTreeMap<String, usize> {
        let before = self.objects();
        work();
        let written = self.objects().into_iter().filter(|(key, now)| before.get(key) != Some(now));
        written.map(|(key, object)| (key, object.len)).collect()
    }
}
