//! What stands for `gpu` in a build without a GPU back end.

use burn::prelude::*;

use super::Limits;

pub fn present(_: &str) -> Vec<Device> {
    Vec::new()
}

pub fn name(_: &Device) -> Option<String> {
    None
}

pub fn class(_: &Device) -> usize {
    0
}

pub fn limits(_: &Device) -> Option<Limits> {
    None
}
