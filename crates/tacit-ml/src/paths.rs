use std::path::Path;

use serde::Serializer;

/// Serialises a path as it is shown. Serde's own way fails on a name that is not UTF-8.
pub fn shown<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}
