//! ccnpy from PyPI, the reference implementation of FLIC.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::{Rig, run};

/// A Python script that writes a FLIC file's content to standard output.
///
/// Its reader command is broken, so this calls the library. The folder reader refuses Segmented
/// names, so objects are loaded by hash. Version 0.1.2 needs the Prefix mend that 0.1.4 has.
/// It also parses protocol flags, and then fails to serialise them again.
const READER: &str = "
import argparse, contextlib, os, sys
from ccnpy.apps.cli_utils import add_encryption_cli_args, create_keystore
from ccnpy.core.Packet import Packet
from ccnpy.flic.tree.Traversal import Traversal
import ccnpy.flic.name_constructor.SchemaImplFactory as factory
prefix = factory.PrefixSchemaImpl
options = argparse.Namespace(schema_type=factory.SchemaType.PREFIX)
factory.PrefixSchemaImpl = lambda nc_id, schema, tree_options: prefix(nc_id, schema, options)
from ccnpy.flic.tlvs.ProtocolFlags import ProtocolFlags
ProtocolFlags.__iter__ = lambda flags: iter(flags.serialize())
folder, root = sys.argv[1:3]
parser = argparse.ArgumentParser()
add_encryption_cli_args(parser)
class ByHash:
    def get(self, name, hash_restriction):
        packet = Packet.load(os.path.join(folder, bytes(hash_restriction.value()).hex()))
        assert packet.content_object_hash() == hash_restriction
        assert packet.body().name() is None or packet.body().name().serialize() == name.serialize()
        return packet
out = sys.stdout.buffer
with contextlib.redirect_stdout(sys.stderr):
    traversal = Traversal(ByHash(), out, create_keystore(parser.parse_args(sys.argv[3:])))
    packet = Packet.load(os.path.join(folder, root.removeprefix('flic:')))
    traversal._validator.validate_packet(packet=packet)
    traversal.preorder(packet)
";

/// An environment with ccnpy, which needs Python 3.12 or later.
static ENVIRONMENT: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ccnpy");
    let script = r#"test -x "$1/bin/manifest_writer" && exit
        for python in python3 python3.12 python3.13 "$(pyenv root)"/versions/3.1[23]*/bin/python3; do
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' && break
        done 2> /dev/null
        "$python" -m venv "$1" && "$1/bin/pip" install --quiet ccnpy"#;
    run(Command::new("bash").args(["-c", script, "install"]).arg(&dir)).ok();
    dir
});

/// ccnpy's `manifest_writer`, with empty passphrases for its keys.
pub fn writer(rig: &Rig) -> Command {
    let mut command = rig.program(ENVIRONMENT.join("bin/manifest_writer"));
    command.args(["-p", "", "--wrap-pass", ""]);
    command
}

/// Reads the file with this root from a folder. It takes ccnpy's key options as further arguments.
pub fn reader(rig: &Rig, folder: &str, root: &str) -> Command {
    let mut command = rig.program(ENVIRONMENT.join("bin/python"));
    command.args(["-c", READER, folder, root]);
    command
}
