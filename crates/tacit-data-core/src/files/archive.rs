//! The files in a folder, a `.tar.gz` or a single file, for data sets that come as many files.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::ControlFlow;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use tacit_core::{Error, Result, require};

use super::Place;
use super::decode::GZIP;

/// The most bytes in one file, unpacked.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// One file.
pub struct Member<'a> {
    /// Its path from the folder that holds the whole.
    pub name: String,
    pub place: Place,
    source: &'a mut dyn Read,
}

impl Member<'_> {
    /// Its own name up to the first dot.
    pub fn stem(&self) -> &str {
        self.name.rsplit('/').next().and_then(|name| name.split('.').next()).unwrap_or_default()
    }

    pub fn is_json(&self) -> bool {
        super::extension(Path::new(&self.name)) == "json"
    }

    /// Its first bytes, as far as they can be read, without those that UTF-16 adds.
    pub fn head(&mut self) -> String {
        let mut head = Vec::new();
        let _ = self.source.take(super::HEAD_BYTES).read_to_end(&mut head);
        head.into_iter().filter(|byte| byte.is_ascii_graphic()).map(char::from).collect()
    }

    pub fn bytes(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|cause| damaged(&self.place, cause))?;
        require!(
            bytes.len() as u64 <= MAX_FILE_BYTES,
            "{} is over the limit of {} MiB; split it",
            self.place,
            MAX_FILE_BYTES >> 20
        );
        Ok(bytes)
    }

    pub fn json<T: serde::de::DeserializeOwned>(&mut self, form: &str) -> Result<T> {
        let bytes = self.bytes()?;
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(&bytes[..]);
        serde_json::from_reader(BufReader::new(text))
            .map_err(|cause| self.place.error(format_args!("{cause}; write it as {form}")))
    }
}

fn damaged(place: &Place, cause: io::Error) -> Error {
    place.error(format_args!("the file is cut or damaged ({cause}); fetch it again"))
}

type Visitor<'a> = &'a mut dyn FnMut(Member<'_>) -> Result<ControlFlow<()>>;

/// Hands over each file, unpacked, until `visit` has had enough. Hidden files are left out.
pub fn each_member(path: &Path, visit: Visitor<'_>) -> Result<()> {
    within(path, path.parent().unwrap_or(path), visit).map(drop)
}

fn is_hidden(name: &str) -> bool {
    name.split('/').any(|part| part == "__MACOSX" || (part.starts_with('.') && !part.trim_matches('.').is_empty()))
}

fn within(path: &Path, root: &Path, visit: Visitor<'_>) -> Result<ControlFlow<()>> {
    let place = Place::of_file(path);
    let unreadable = |cause| Error::reading(path, cause);
    if path.is_dir() {
        let mut entries =
            std::fs::read_dir(path).and_then(Iterator::collect::<io::Result<Vec<_>>>).map_err(unreadable)?;
        entries.sort_by_key(std::fs::DirEntry::file_name);
        for entry in entries.iter().filter(|entry| !is_hidden(&entry.file_name().to_string_lossy())) {
            let may_loop = entry.path().is_symlink() && entry.path().is_dir();
            if !may_loop && within(&entry.path(), root, visit)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        return Ok(ControlFlow::Continue(()));
    }
    let name = path.strip_prefix(root).unwrap_or(path).to_string_lossy().replace('\\', "/");
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let is_packed = file.fill_buf().map_err(unreadable)?.starts_with(GZIP);
    let mut source: Box<dyn Read> = if is_packed { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
    if !["tar", "tgz"].contains(&super::extension(path).as_str()) {
        return visit(Member { name, place, source: &mut source });
    }
    for entry in tar::Archive::new(source).entries().map_err(|cause| damaged(&place, cause))? {
        let mut entry = entry.map_err(|cause| damaged(&place, cause))?;
        let inner = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let name = format!("{name}/{inner}");
        let place = Place::of_file(&path.join(inner.trim_start_matches('/')));
        if entry.header().entry_type().is_file()
            && !is_hidden(&inner)
            && visit(Member { name, place, source: &mut entry })?.is_break()
        {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// Whether `holds` is true of one of the first few files.
pub fn starts_with(path: &Path, holds: impl Fn(&mut Member<'_>) -> bool) -> bool {
    let mut found = false;
    let mut left = 8;
    // What cannot be read is reported by the reader that is then chosen.
    let _ = each_member(path, &mut |mut member| {
        found = holds(&mut member);
        left -= 1;
        Ok(if found || left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    });
    found
}
