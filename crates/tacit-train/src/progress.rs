//! Carries each step's loss through burn-train's metrics to the caller's display.

use std::sync::Arc;

use burn::tensor::TensorReadError;
use burn::train::logger::{EvaluationProgressLogger, MetricLogger, TrainingProgressLogger};
use burn::train::metric::store::{EpochSummary, MetricsUpdate, Split};
use burn::train::metric::{
    Adaptor, Metric, MetricDefinition, MetricMetadata, MetricName, NumericEntry, SerializedEntry,
};
use burn::train::renderer::{
    EvaluationName, MetricState, MetricsRenderer, MetricsRendererEvaluation, MetricsRendererTraining,
};

use crate::learner::Item;

/// How far a run has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The updates taken, over all stages.
    pub step: u64,
    /// The updates that the run will have taken at its end.
    pub steps: u64,
    /// The loss of the latest update.
    pub loss: f64,
}

pub type Display = Arc<dyn Fn(Progress) + Send + Sync>;

#[derive(Clone, Copy)]
pub struct Loss(pub f64);

impl Adaptor<Loss> for Item {
    fn adapt(&self) -> Loss {
        Loss(self.shown_loss)
    }
}

impl Metric for Loss {
    type Input = Self;

    fn name(&self) -> MetricName {
        Arc::new("Loss".into())
    }

    fn update(&mut self, latest: &Self, _: &MetricMetadata) -> Result<SerializedEntry, TensorReadError> {
        *self = *latest;
        self.compute()
    }

    fn compute(&mut self) -> Result<SerializedEntry, TensorReadError> {
        Ok(SerializedEntry::new(format!("{:.4}", self.0), self.0.to_string()))
    }

    fn clear(&mut self) {}
}

/// Stands in for Burn's renderers, which print, and off a terminal show no loss.
pub struct Renderer {
    pub display: Option<Display>,
    pub progress: Progress,
}

impl MetricsRendererTraining for Renderer {
    fn update_train(&mut self, state: MetricState) {
        let (MetricState::Generic(entry) | MetricState::Numeric(entry, _)) = state;
        self.progress.loss = entry.serialized_entry.serialized.parse().unwrap_or(f64::NAN);
    }

    fn update_valid(&mut self, _: MetricState) {}
}

impl TrainingProgressLogger for Renderer {
    fn start_split(&mut self, _: &str, steps: usize) {
        self.progress.steps = steps as u64;
    }

    fn update_split(&mut self, step: usize) {
        self.progress.step = step as u64;
        self.display.iter().for_each(|display| display(self.progress));
    }

    fn start(&mut self, _: usize, _: usize, _: Option<usize>, _: Option<&str>) {}
    fn update_epoch(&mut self, _: usize) {}
    fn end_split(&mut self) {}
    fn end(&mut self) {}
    fn log_event_training(&mut self, _: String) {}
}

impl MetricsRenderer for Renderer {
    fn manual_close(&mut self) {}
    fn register_metric(&mut self, _: MetricDefinition) {}
}

impl MetricsRendererEvaluation for Renderer {
    fn update_test(&mut self, _: EvaluationName, _: MetricState) {}
}

impl EvaluationProgressLogger for Renderer {
    fn start_global_progress(&mut self, _: usize) {}
    fn start_test(&mut self, _: &str, _: usize) {}
    fn update_test_progress(&mut self, _: usize) {}
    fn end_test(&mut self) {}
    fn end_global_progress(&mut self) {}
    fn log_event_evaluation(&mut self, _: String) {}
}

/// Stands in for Burn's file logger, whose files go by epoch and cannot be rewound on resume.
pub struct Unlogged;

impl MetricLogger for Unlogged {
    fn log(&mut self, _: MetricsUpdate, _: usize, _: &Split) {}

    fn read_numeric(&mut self, _: &str, _: usize, _: &Split) -> Result<Vec<NumericEntry>, String> {
        Ok(Vec::new())
    }

    fn log_metric_definition(&mut self, _: MetricDefinition) {}
    fn log_epoch_summary(&mut self, _: EpochSummary) {}
}
