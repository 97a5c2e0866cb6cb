//! Fills the place of Burn's loaders. Batches come from [`Data`](tacit_core::Data), which can seek to any step.

use std::marker::PhantomData;
use std::sync::Arc;

use burn::data::dataloader::{DataLoader, DataLoaderIterator, Progress};
use burn::data::dataset::DatasetError;
use burn::prelude::*;

pub struct NoLoader;

impl<T: 'static> DataLoader<T> for NoLoader {
    fn iter<'a>(&'a self) -> Box<dyn DataLoaderIterator<T> + 'a> {
        Box::new(NoItems(PhantomData))
    }

    fn num_items(&self) -> usize {
        0
    }

    fn to_device(&self, _: &Device) -> Arc<dyn DataLoader<T>> {
        Arc::new(Self)
    }

    fn slice(&self, _: usize, _: usize) -> Arc<dyn DataLoader<T>> {
        Arc::new(Self)
    }
}

struct NoItems<T>(PhantomData<T>);

impl<T> Iterator for NoItems<T> {
    type Item = Result<T, DatasetError>;

    fn next(&mut self) -> Option<Self::Item> {
        None
    }
}

impl<T> DataLoaderIterator<T> for NoItems<T> {
    fn progress(&self) -> Progress {
        Progress::new(0, 0, None)
    }
}
