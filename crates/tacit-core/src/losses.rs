use burn::prelude::*;
use tacit_ops::read_scalar;

/// One named part of an objective.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Term {
    /// Its name in metrics.
    pub name: &'static str,
    /// Its weight in the total loss. With 0 it is only logged.
    pub weight: f64,
    /// Its mean over its targets, `[1]`.
    pub mean: Tensor<1>,
    /// The number of those targets.
    pub count: usize,
}

/// The terms of an objective. A term without targets is left out, and so counts as zero.
#[derive(Clone, Debug, Default)]
pub struct Losses {
    terms: Vec<Term>,
    figures: Vec<(&'static str, Tensor<1>)>,
}

impl Losses {
    /// Adds a term of weight 1: the `mean` `[1]` over `count` targets.
    pub fn with(mut self, name: &'static str, mean: Tensor<1>, count: usize) -> Self {
        self.terms.extend((count > 0).then_some(Term { name, weight: 1.0, mean, count }));
        self
    }

    /// Adds a metric `[1]` that is not a loss, such as a reward. It is logged under its own name.
    #[doc(alias = "with_metric")]
    pub fn with_figure(mut self, name: &'static str, value: Tensor<1>) -> Self {
        self.figures.push((name, value.without_autodiff()));
        self
    }

    /// The metrics that [`Self::with_figure`] added.
    #[doc(alias = "metrics")]
    pub fn figures(&self) -> &[(&'static str, Tensor<1>)] {
        &self.figures
    }

    /// One metric, read back from the device.
    #[doc(alias = "metric")]
    pub fn figure(&self, name: &str) -> Option<f64> {
        self.figures.iter().find(|figure| figure.0 == name).map(|figure| read_scalar(figure.1.clone()))
    }

    /// Sets the weight of a term.
    pub fn weighted(mut self, name: &str, weight: f64) -> Self {
        self.terms.iter_mut().filter(|term| term.name == name).for_each(|term| term.weight = weight);
        self
    }

    /// Normalises a term's sum by `count` instead of its own number of targets. With no targets it is 0, on `device`.
    pub fn per(mut self, name: &'static str, count: usize, device: &Device) -> Self {
        let Some(term) = self.terms.iter_mut().find(|term| term.name == name) else {
            return self.with(name, Tensor::zeros([1], device), count);
        };
        term.mean = term.mean.clone() * (term.count as f64 / count as f64);
        term.count = count;
        self
    }

    /// Multiplies each term's weight by `factor(term)`.
    pub fn scaled(mut self, factor: impl Fn(&Term) -> f64) -> Self {
        self.terms.iter_mut().for_each(|term| term.weight *= factor(term));
        self
    }

    /// Every term that has targets.
    pub fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// The unweighted mean of a term, read back from the device; 0 if it has no targets.
    pub fn value(&self, name: &str) -> f64 {
        let term = self.terms.iter().find(|term| term.name == name);
        term.map_or(0.0, |term| read_scalar(term.mean.clone()))
    }

    /// The weighted sum `[1]`, or `None` if no term has both targets and a weight.
    pub fn total(&self) -> Option<Tensor<1>> {
        let weighted = self.terms.iter().filter(|term| term.weight != 0.0);
        weighted.map(|term| term.mean.clone() * term.weight).reduce(|sum, term| sum + term)
    }
}

/// Joins the terms of several objectives.
impl std::ops::Add for Losses {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.terms.extend(other.terms);
        self.figures.extend(other.figures);
        self
    }
}

#[test]
fn a_term_can_be_a_sum_over_another_count() {
    let device = Device::flex();
    let losses = Losses::default()
        .with("kept", Tensor::from_data([3.0], &device), 4)
        .per("kept", 6, &device)
        .per("none", 5, &device);
    let found: Vec<_> = losses.terms().iter().map(|term| (losses.value(term.name), term.count)).collect();
    assert_eq!(found, [(2.0, 6), (0.0, 5)]);
}
