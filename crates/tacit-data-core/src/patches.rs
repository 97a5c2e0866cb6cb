use tacit_core::{Features, Filter, ImageEncoder, Pixels, Result, require, require_within};

/// An image encoder that passes on raw pixels, one patch per position. The backbone's projector then learns the patch
/// embedding from scratch.
#[derive(Clone, Copy, Debug)]
pub struct Patches {
    side: usize,
    patch: usize,
}

impl Patches {
    /// Resizes each image to `side × side` pixels, and cuts it into squares of side `patch`.
    pub fn new(side: usize, patch: usize) -> Result<Self> {
        require_within!("image.side", side, 1..=1024);
        require_within!("image.patch", patch, 1..=side.min(128));
        require!(side.is_multiple_of(patch), "image.patch {patch} does not divide image.side {side}; use a divisor");
        Ok(Self { side, patch })
    }
}

impl ImageEncoder for Patches {
    fn shape(&self) -> [usize; 2] {
        [(self.side / self.patch).pow(2), 3 * self.patch * self.patch]
    }

    fn encode(&self, pixels: &Pixels) -> Result<Features> {
        let size = [self.side; 2];
        let scaled = (pixels.size() != size).then(|| pixels.resized(size, size, Filter::Bilinear));
        let values = scaled.as_ref().unwrap_or(pixels).patches(self.patch, |_, value| f32::from(value) / 127.5 - 1.0);
        Ok(Features::new(self.shape()[0], values))
    }
}
