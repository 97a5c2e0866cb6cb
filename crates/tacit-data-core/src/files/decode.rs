//! From a file's bytes to UTF-8 with `\n` line ends, whatever it was saved as.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use tacit_core::{Error, Result};

const CHUNK: usize = 1 << 16;
pub const GZIP: &[u8] = &[0x1f, 0x8b];
const NOT_TEXT: &str = "this is not a text file; save it as CSV, JSON Lines, Parquet, xlsx or plain text";

pub fn open(path: &Path) -> Result<impl BufRead + use<>> {
    let file = File::open(path).map_err(|cause| Error::reading(path, cause))?;
    let open = || -> io::Result<_> {
        let mut bytes: Box<dyn BufRead> = Box::new(BufReader::with_capacity(CHUNK, file));
        if bytes.fill_buf()?.starts_with(GZIP) {
            bytes = Box::new(BufReader::with_capacity(CHUNK, MultiGzDecoder::new(bytes)));
        }
        // Without a byte-order mark, UTF-16 shows as a zero in every other byte.
        let unmarked = match *bytes.fill_buf()? {
            [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
            _ => None,
        };
        Ok(DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes))
    };
    let source = open().map_err(|cause| Error::Input(damaged(cause).to_string()).at(path.display()))?;
    let name = Some(path.display().to_string());
    Ok(Text { source, raw: Vec::new(), ready: Vec::new(), taken: 0, after_return: false, lines: 0, unwarned: name })
}

fn damaged(cause: io::Error) -> io::Error {
    io::Error::other(format!("the file is cut or damaged ({cause}); fetch it again"))
}

struct Text<R> {
    source: R,
    /// Bytes that may be the start of a character.
    raw: Vec<u8>,
    ready: Vec<u8>,
    taken: usize,
    after_return: bool,
    lines: usize,
    /// The file's name, until it has been warned about.
    unwarned: Option<String>,
}

impl<R: Read> Text<R> {
    /// Converts the next chunk, and says whether the source has more.
    fn refill(&mut self) -> io::Result<bool> {
        let read = self.source.by_ref().take(CHUNK as u64).read_to_end(&mut self.raw);
        let more = read.map_err(damaged)? > 0;
        if self.raw.contains(&0) {
            return Err(io::Error::other(NOT_TEXT));
        }
        let raw = std::mem::take(&mut self.raw);
        let mut text = String::new();
        let mut chunks = raw.utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            text.push_str(chunk.valid());
            if more && chunks.peek().is_none() {
                self.raw = chunk.invalid().to_vec();
            } else if !chunk.invalid().is_empty() {
                if let Some(name) = self.unwarned.take() {
                    let line = self.lines + text.matches('\n').count() + 1;
                    log::warn!(
                        "{name}, line {line}: not UTF-8, so read as Windows-1252; if that is wrong, save the file as UTF-8"
                    );
                }
                text.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
            }
        }
        if !text.is_empty() {
            if std::mem::replace(&mut self.after_return, text.ends_with('\r')) && text.starts_with('\n') {
                text.remove(0);
            }
            if text.contains('\r') {
                text = text.replace("\r\n", "\n").replace('\r', "\n");
            }
        }
        self.lines += text.bytes().filter(|&byte| byte == b'\n').count();
        self.ready = text.into_bytes();
        self.taken = 0;
        Ok(more)
    }
}

impl<R: Read> BufRead for Text<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.taken == self.ready.len() && self.refill()? {}
        Ok(&self.ready[self.taken..])
    }

    fn consume(&mut self, count: usize) {
        self.taken += count;
    }
}

impl<R: Read> Read for Text<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
