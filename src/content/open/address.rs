//! What an address says about a source before anything is fetched.

use crate::format::index;
use crate::format::{Name, TreePath};
use crate::source::Location;

pub(super) const DESCRIPTOR_EXTENSION: &str = ".ci";
const LIST_EXTENSION: &str = ".toml";

/// The index folder of a published directory.
pub(super) fn index_folder(files: &Location) -> Location {
    files.join(&TreePath::fixed(index::FOLDER))
}

/// Whether the address is an index folder under its usual name, inside the published directory.
pub(super) fn is_index_folder(source: &Location) -> bool {
    source.name().is_some_and(|name| name.as_bytes() == index::FOLDER.as_bytes())
}

/// Where the index of a tree may be: inside the source, or the source itself (`publish -o`).
pub(super) fn index_folders(source: &Location) -> Vec<Location> {
    if is_index_folder(source) {
        return vec![source.clone()];
    }
    vec![index_folder(source), source.clone()]
}

pub(super) fn has_extension(source: &Location, extension: &str) -> bool {
    let name = source.name().map(|name| name.as_bytes().to_ascii_lowercase());
    name.is_some_and(|name| name.ends_with(extension.as_bytes()))
}

pub(super) fn is_list(source: &Location) -> bool {
    has_extension(source, LIST_EXTENSION)
}

/// Whether the address is that of one of ccnpy's link files.
pub(super) fn is_link(source: &Location) -> bool {
    source.name().is_some_and(|name| is_link_name(name.as_bytes()))
}

pub(super) fn is_link_name(name: &[u8]) -> bool {
    name.ends_with(b".link") || name.starts_with(b"link_0000")
}

/// Whether the address might be that of a file on a BranchCache server.
pub(super) fn may_be_served(source: &Location) -> bool {
    source.as_local().is_none() && !is_list(source) && !has_extension(source, DESCRIPTOR_EXTENSION)
}

/// Where a single file is. In an origin that is a folder, it is named as `source`, less the extension.
pub(super) fn file_origins(
    source: &Location,
    origins: &[Location],
    extension: &str,
) -> Vec<Location> {
    let name = stem(source, extension).into();
    let locate =
        |origin: &Location| if origin.is_folder() { origin.join(&name) } else { origin.clone() };
    origins.iter().map(locate).collect()
}

/// The last name of the address, less the extension.
pub(super) fn stem(source: &Location, extension: &str) -> Name {
    let name = name_of(source);
    let stem = name.as_bytes().strip_suffix(extension.as_bytes());
    stem.and_then(|stem| Name::new(stem).ok()).unwrap_or(name)
}

pub(super) fn name_of(source: &Location) -> Name {
    source.name().unwrap_or_else(default_name)
}

pub(super) fn default_name() -> Name {
    Name::new(b"data").expect("this name is valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Location {
        Location::parse(text.as_ref()).unwrap()
    }

    #[test]
    fn an_index_is_looked_for_inside_the_source_and_then_at_it() {
        let inside = at("http://h/t/_vouchfs");
        assert_eq!(index_folders(&at("http://h/t/")), [inside.clone(), at("http://h/t/")]);
        assert_eq!(index_folders(&inside), [inside]);
    }

    #[test]
    fn a_file_in_a_folder_is_named_after_its_descriptor() {
        let origins = [at("http://a/images/"), at("http://b/other.img")];
        let found = file_origins(&at("http://h/disk.img.ci"), &origins, DESCRIPTOR_EXTENSION);
        assert_eq!(found, [at("http://a/images/disk.img"), at("http://b/other.img")]);
    }
}
