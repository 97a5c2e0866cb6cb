//! The GGUF container, in version 3: metadata, then the places of the tensors, then their values.

use std::io::{self, Write};

const ALIGNMENT: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Count(usize),
    Number(f32),
    Flag(bool),
    Text(String),
    Texts(Vec<String>),
    Integers(Vec<i32>),
    Numbers(Vec<f32>),
}

pub type Metadata = Vec<(String, Field)>;

/// In f32, with its shape as PyTorch has it.
pub struct Stored {
    pub name: String,
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

#[derive(Default)]
struct Header(Vec<u8>);

impl Header {
    fn small(&mut self, number: usize) -> &mut Self {
        self.0.extend((number as u32).to_le_bytes());
        self
    }

    fn large(&mut self, number: usize) -> &mut Self {
        self.0.extend((number as u64).to_le_bytes());
        self
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.large(text.len()).0.extend(text.bytes());
        self
    }

    /// The number of its type, and its value. 9 is an array, whose items' type and count follow.
    fn field(&mut self, field: &Field) {
        match field {
            Field::Count(count) => _ = self.small(4).small(*count),
            Field::Number(number) => self.small(6).0.extend(number.to_le_bytes()),
            Field::Flag(flag) => self.small(7).0.push(u8::from(*flag)),
            Field::Text(text) => _ = self.small(8).text(text),
            Field::Texts(all) => _ = all.iter().fold(self.small(9).small(8).large(all.len()), |it, text| it.text(text)),
            Field::Integers(all) => {
                self.small(9).small(5).large(all.len()).0.extend(all.iter().flat_map(|it| it.to_le_bytes()))
            }
            Field::Numbers(all) => {
                self.small(9).small(6).large(all.len()).0.extend(all.iter().flat_map(|it| it.to_le_bytes()))
            }
        }
    }
}

pub fn write(file: &mut impl Write, metadata: &Metadata, tensors: &[Stored]) -> io::Result<()> {
    let mut header = Header(b"GGUF".into());
    header.small(3).large(tensors.len()).large(metadata.len());
    metadata.iter().for_each(|(key, field)| header.text(key).field(field));
    let mut offset = 0;
    for Stored { name, shape, values } in tensors {
        shape
            .iter()
            .rev()
            .fold(header.text(name).small(shape.len()), |it, &size| it.large(size))
            .small(0)
            .large(offset);
        offset += (4 * values.len()).next_multiple_of(ALIGNMENT);
    }
    let values = tensors.iter().map(|tensor| tensor.values.iter().flat_map(|value| value.to_le_bytes()).collect());
    for mut bytes in [header.0].into_iter().chain(values) {
        bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
        file.write_all(&bytes)?;
    }
    Ok(())
}
