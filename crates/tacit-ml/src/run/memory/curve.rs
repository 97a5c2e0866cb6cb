//! Memory as a function of the batch size, from measurements on a few small batches.

/// Doubling a batch raises its peak by this factor once activations, and not gradients, set the peak.
const PROPORTIONAL: f64 = 1.6;

/// For each example that was measured: rows and the peak bytes that they took, in rising order.
pub struct Curve(Vec<Vec<(usize, f64)>>);

impl Curve {
    /// Measures 1, 2, 4 rows and so on, until the rest up to `most` follows or the next might exceed `room`.
    pub fn measure(most: usize, room: f64, mut peak: impl FnMut(usize) -> Option<u64>) -> Self {
        let mut points = Vec::<(usize, f64)>::new();
        let mut rows = 1;
        while let Some(bytes) = peak(rows).map(|bytes| bytes as f64) {
            let is_settled = points.last().is_some_and(|&(_, before)| bytes >= PROPORTIONAL * before);
            points.push((rows, bytes));
            if rows >= most || is_settled || 2.0 * bytes > room {
                break;
            }
            rows = most.min(2 * rows);
        }
        Self(vec![points])
    }

    /// At each size, the highest of several.
    pub fn highest(curves: impl IntoIterator<Item = Self>) -> Self {
        Self(curves.into_iter().flat_map(|curve| curve.0).collect())
    }

    /// The bytes that `rows` take; 0 if nothing could be measured.
    pub fn at(&self, rows: usize) -> f64 {
        self.0.iter().filter_map(|points| interpolated(points, rows)).fold(0.0, f64::max)
    }
}

fn interpolated(points: &[(usize, f64)], rows: usize) -> Option<f64> {
    let index = points.iter().position(|point| point.0 >= rows).or(points.len().checked_sub(1))?;
    let (high, high_bytes) = points[index];
    let (low, low_bytes) = index.checked_sub(1).map_or((0, 0.0), |before| points[before]);
    let slope = ((high_bytes - low_bytes) / (high - low) as f64).max(0.0);
    Some(high_bytes + slope * (rows as f64 - high as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_looks_past_the_batches_whose_peak_is_the_gradients_and_stays_within_the_room() {
        let peak = |rows: usize| (10 * rows as u64).max(100 + rows as u64);
        let curve = Curve::measure(1000, 1e9, |rows| Some(peak(rows)));
        assert_eq!([1, 3, 1000].map(|rows| curve.at(rows)), [101.0, 103.0, 10_000.0]);
        assert_eq!(curve.0[0].last(), Some(&(32, 320.0)));
        assert_eq!(Curve::measure(1000, 250.0, |rows| Some(peak(rows))).0[0].last(), Some(&(16, 160.0)));
        let both = Curve::highest([curve, Curve::measure(1000, 1e9, |rows| Some(20 * rows as u64))]);
        assert_eq!([1, 1000].map(|rows| both.at(rows)), [101.0, 20_000.0]);
    }
}
