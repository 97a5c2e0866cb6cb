//! Intervals for a difference of mean scores, over both the seeds and the test prompts.

use statrs::distribution::{ContinuousCDF, StudentsT};
use tacit::internal::{mean, spread};

/// The chance that any of a comparison's intervals misses its true difference.
const MISS: f64 = 0.05;

/// One side's scores. Rows with one prompt are no independent evidence, so they are summed: `sums[seed][prompt]`.
pub struct Side<'a> {
    pub sums: &'a [Vec<f64>],
    /// The rows of each prompt.
    pub rows: &'a [f64],
}

/// An estimated variance, and its degrees of freedom.
type Variance = (f64, f64);

impl Side<'_> {
    pub fn by_seed(&self) -> Vec<f64> {
        self.sums.iter().map(|sums| sums.iter().sum::<f64>() / self.rows.iter().sum::<f64>()).collect()
    }

    pub fn mean(&self) -> f64 {
        mean(&self.by_seed())
    }

    fn by_prompt(&self, prompt: usize) -> f64 {
        self.sums.iter().map(|sums| sums[prompt]).sum::<f64>() / self.sums.len() as f64
    }

    fn seed_variance(&self) -> Option<Variance> {
        let seeds = self.sums.len() as f64;
        Some((spread(&self.by_seed())?.powi(2) / seeds, seeds - 1.0))
    }

    /// Of the paired difference. One more example counts as differing, or agreement on few prompts would look certain.
    fn prompt_variance(&self, other: &Self) -> Option<Variance> {
        let prompts = self.rows.len() as f64;
        let difference = self.mean() - other.mean();
        let residual = |at: usize| self.by_prompt(at) - other.by_prompt(at) - self.rows[at] * difference;
        let squares: f64 = (0..self.rows.len()).map(|at| residual(at).powi(2)).sum();
        let variance = (squares * prompts / (prompts - 1.0) + 1.0) / self.rows.iter().sum::<f64>().powi(2);
        (prompts > 1.0).then_some((variance, prompts - 1.0))
    }

    /// For its mean less the other's, as one of `comparisons`. `None` with one seed or one prompt.
    pub fn interval(&self, other: &Self, comparisons: usize) -> Option<[f64; 2]> {
        let parts = [self.seed_variance()?, other.seed_variance()?, self.prompt_variance(other)?];
        Some(around(self.mean() - other.mean(), &parts, comparisons))
    }

    /// The same for these very models, and not for other seeds.
    pub fn interval_over_prompts(&self, other: &Self, comparisons: usize) -> Option<[f64; 2]> {
        Some(around(self.mean() - other.mean(), &[self.prompt_variance(other)?], comparisons))
    }
}

/// Student's interval, with the Welch–Satterthwaite degrees of freedom and Bonferroni's correction.
fn around(difference: f64, parts: &[Variance], comparisons: usize) -> [f64; 2] {
    let variance: f64 = parts.iter().map(|part| part.0).sum();
    let freedom = variance.powi(2) / parts.iter().map(|(variance, freedom)| variance.powi(2) / freedom).sum::<f64>();
    let quantile = StudentsT::new(0.0, 1.0, freedom).map(|t| t.inverse_cdf(1.0 - MISS / (2 * comparisons) as f64));
    let half = quantile.unwrap_or(f64::INFINITY) * variance.sqrt();
    [difference - half, difference + half]
}
