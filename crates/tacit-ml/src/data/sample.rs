use tacit_core::Example;
use tacit_data_core::Splits;

/// Training examples of every kind that there is; see [`Splits::sample`].
pub fn sampled(splits: &Splits) -> impl Iterator<Item = &Example> {
    splits.sample().iter().map(|row| &row.example)
}
