//! Safetensors files with a checksum in their metadata, written and read one tensor at a time.
//!
//! The checksum covers the header, with its own digits as zeros, and all the data. The `safetensors` crate's writer is
//! not used: it orders metadata at random, and makes a file that only its owner can read.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};

use crc32fast::Hasher;
use safetensors::tensor::Metadata;
use safetensors::{Dtype, View};
use serde_json::json;

use super::checksum::{PREFIX, finished};

const KEY: &str = "tacit_checksum";
/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;
const PIECE: usize = 1 << 18;

fn blank() -> String {
    finished(Hasher::new())
}

/// Writes tensors in the order of their names, with one `entry` of metadata.
pub fn write_tensors<V: View>(
    file: &mut File,
    entry: (&str, &str),
    tensors: impl IntoIterator<Item = (String, V)>,
) -> io::Result<()> {
    let mut tensors: Vec<_> = tensors.into_iter().collect();
    tensors.sort_by(|a, b| a.0.cmp(&b.0));
    let mut header = json!({"__metadata__": {KEY: blank(), entry.0: entry.1}});
    let mut start = 0;
    for (name, tensor) in &tensors {
        let end = start + tensor.data_len();
        header[name] = json!({"dtype": tensor.dtype(), "shape": tensor.shape(), "data_offsets": [start, end]});
        start = end;
    }
    let mut header = header.to_string();
    // The data must start at a multiple of 8, for readers that map it.
    header += &" ".repeat(header.len().next_multiple_of(8) - header.len());

    let mut hasher = Hasher::new();
    let mut writer = BufWriter::with_capacity(PIECE, file);
    writer.write_all(&(header.len() as u64).to_le_bytes())?;
    for bytes in [header.as_bytes().into()].into_iter().chain(tensors.iter().map(|(_, tensor)| tensor.data())) {
        hasher.update(&bytes);
        writer.write_all(&bytes)?;
    }
    writer.seek(io::SeekFrom::Start(8 + header.find(PREFIX).expect("it is the first value") as u64))?;
    writer.write_all(finished(hasher).as_bytes())?;
    writer.flush()
}

/// A safetensors file whose header has been read. An error says what is wrong with the file, and does not name it.
pub struct TensorReader<R> {
    source: R,
    /// Its tensors and metadata.
    pub contents: Metadata,
    /// Where its data begins.
    pub data_start: u64,
    hasher: Hasher,
    stored_checksum: Option<String>,
}

impl<R: Read> TensorReader<R> {
    /// Reads the header of a source of `size` bytes.
    pub fn new(mut source: R, size: u64) -> io::Result<Self> {
        let mut length = [0; 8];
        source.read_exact(&mut length)?;
        let length = u64::from_le_bytes(length);
        if length > MAX_HEADER_BYTES {
            return Err(io::Error::other("it has no safetensors header; it may be a Git LFS pointer"));
        }
        let header = io::read_to_string(source.by_ref().take(length))?;
        let contents: Metadata = serde_json::from_str(&header)?;
        let data_start = 8 + length;
        let expected = data_start.saturating_add(contents.data_len() as u64);
        if expected != size {
            return Err(io::Error::other(format!("it has {size} bytes of {expected}")));
        }
        // Any one mark is enough, as the damage may have hit another.
        let is_marked = header.contains(&format!("\"{KEY}\":")) || header.contains(&format!(":\"{PREFIX}"));
        let stored = contents.metadata().as_ref().and_then(|metadata| metadata.get(KEY));
        let stored_checksum = is_marked.then(|| stored.cloned().unwrap_or_default());
        let mut hasher = Hasher::new();
        if let Some(stored) = &stored_checksum {
            hasher.update(header.replacen(stored, &blank(), 1).as_bytes());
        }
        Ok(Self { source, contents, data_start, hasher, stored_checksum })
    }

    /// A value of its metadata.
    pub fn entry(&self, key: &str) -> Option<&str> {
        self.contents.metadata().as_ref()?.get(key).map(String::as_str)
    }

    /// Hands over each tensor's name, shape and values, which must be f32. The checksum is verified at the end.
    pub fn each(mut self, mut visit: impl FnMut(String, &[usize], Vec<f32>) -> io::Result<()>) -> io::Result<()> {
        for name in self.contents.offset_keys() {
            let info = self.contents.info(&name).expect("it is listed").clone();
            if info.dtype != Dtype::F32 {
                return Err(io::Error::other(format!("{name} is not f32")));
            }
            let length = info.data_offsets.1 - info.data_offsets.0;
            let mut values = Vec::with_capacity(length / 4);
            self.read(length, |piece| values.extend(piece.as_chunks().0.iter().map(|&it| f32::from_le_bytes(it))))?;
            visit(name, &info.shape, values)?;
        }
        self.compare()
    }

    /// Verifies the checksum, if there is one.
    pub fn verify(&mut self) -> io::Result<()> {
        if self.stored_checksum.is_some() {
            self.read(self.contents.data_len(), |_| ())?;
        }
        self.compare()
    }

    fn read(&mut self, length: usize, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        let mut buffer = vec![0; length.min(PIECE)];
        for start in (0..length).step_by(PIECE) {
            let piece = &mut buffer[..PIECE.min(length - start)];
            self.source.read_exact(piece)?;
            self.hasher.update(piece);
            take(piece);
        }
        Ok(())
    }

    fn compare(&self) -> io::Result<()> {
        match &self.stored_checksum {
            Some(stored) if *stored != finished(self.hasher.clone()) => {
                Err(io::Error::other("its checksum does not match"))
            }
            _ => Ok(()),
        }
    }
}

impl TensorReader<File> {
    /// Reads a file's header.
    pub fn of_file(file: File) -> io::Result<Self> {
        let size = file.metadata()?.len();
        Self::new(file, size)
    }
}

#[cfg(test)]
mod tests {
    use safetensors::SafeTensors;
    use safetensors::tensor::TensorView;

    use super::*;

    #[test]
    fn the_reference_reader_opens_a_file_and_ours_notices_every_flipped_bit() {
        let data: Vec<_> = [1.5f32, -2.0].into_iter().flat_map(f32::to_le_bytes).collect();
        let view = TensorView::new(Dtype::F32, vec![2, 1], &data).unwrap();
        let mut file = tempfile::tempfile().unwrap();
        write_tensors(&mut file, ("format", "pt"), ["b", "a"].map(|name| (name.into(), view.clone()))).unwrap();
        let mut whole = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut whole)).unwrap();
        assert_eq!(SafeTensors::deserialize(&whole).unwrap().tensor("b").unwrap(), view);

        let verify = |bytes: &[u8]| TensorReader::new(bytes, bytes.len() as u64)?.verify();
        verify(&whole).unwrap();
        for bit in 0..8 * whole.len() {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(verify(&bytes).is_err(), "bit {bit}");
        }
    }
}
