//! A stage with levels.

use super::*;

/// Its loss falls with its weight, a hundred times as steeply at level 0. A level is learned once the weight passes it.
#[derive(Module, Debug)]
struct Climber {
    weight: Param<Tensor<1>>,
    #[module(skip)]
    level: usize,
}

impl Climber {
    fn new() -> Self {
        Self { weight: Param::from_data([0.0], &Device::flex()), level: 3 }
    }

    fn height(&self) -> f64 {
        self.weight.val().into_scalar()
    }
}

impl Method for Climber {
    /// In validation the loss rises with a weight that is still tiny, as if it overfitted.
    fn loss(&self, _: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let slope = if self.level == 0 { -100.0 } else { -1.0 };
        let overfits = !step.training && self.height() < 0.01;
        Ok(Losses::default().with("slope", self.weight.val() * if overfits { 1.0 } else { slope }, 1))
    }

    fn predict(&self, prompts: &[Prompt], _: &Decoding) -> Result<Vec<Prediction>> {
        Ok(vec![prediction(usize::from(self.height() > 1.0 + self.level as f64)); prompts.len()])
    }

    fn stages(&self) -> Vec<Stage> {
        vec![Stage::new("train").with_levels(3)]
    }

    fn at_level(self, level: usize) -> Self {
        Self { level, ..self }
    }
}

struct Ones(Vec<Sequence>);

impl Data for Ones {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        Ok(range.map(|_| self.0[0].clone()).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &self.0
    }

    fn decoding(&self) -> Option<Decoding> {
        Some(Decoding::greedy(1))
    }

    fn is_right(&self, _: &Sequence, prediction: &Prediction) -> Option<bool> {
        Some(prediction.tokens == [1])
    }
}

/// Trains with AdamW at a rate of 0.3, and gives the model and the level of each update.
fn fit(folder: &Path, steps: u64, change: impl Fn(&mut TrainConfig)) -> (Climber, String) {
    let mut config = TrainConfig::default();
    config.steps = steps;
    config.learning_rate = 0.3;
    config.warmup_steps = 0;
    config.decay = Decay::Constant;
    config.clip = 0.0;
    config.validate_every = 1;
    config.log_every = 1;
    change(&mut config);
    let data = Arc::new(Ones(vec![Sequence::new(vec![0], vec![1])]));
    let model = Trainer::new(config, 0, folder).fit(Climber::new(), data).unwrap().model;
    let lines = std::fs::read_to_string(folder.join("metrics.jsonl")).unwrap();
    let lines = lines.lines().map(|line| line.parse::<serde_json::Value>().unwrap());
    (model, lines.filter(|line| line["split"] == "train").map(|line| line["level"].to_string()).collect())
}

#[test]
fn a_schedule_ends_at_the_last_level_and_each_level_resets_the_moments() {
    let run = |resets| fit(tempfile::tempdir().unwrap().path(), 10, |it| it.curriculum.reset_optimiser = resets);
    let (model, levels) = run(true);
    assert_eq!((model.level, levels.as_str()), (3, "0111222333"));
    // With a constant gradient and fresh moments, each step of Adam is its rate. The best loss is that of level 0.
    assert!((model.height() - 3.0).abs() < 1e-4, "{}", model.height());
    assert!(run(false).0.height() < 2.0);
}

#[test]
fn a_level_ends_once_it_is_learned_and_a_stored_model_keeps_its_level() {
    let learned = |config: &mut TrainConfig| config.curriculum.advance = Advance::Learned;
    let folder = tempfile::tempdir().unwrap();
    // The weight passes 1 at step 4, 2 at step 7, and 3 at step 10 or 11.
    let (model, levels) = fit(folder.path(), 9, learned);
    assert_eq!((model.level, levels.as_str()), (2, "000011122"));
    assert_eq!(load_trained(Climber::new(), folder.path()).unwrap().0.level, 2);

    let (resumed, levels) = fit(folder.path(), 14, learned);
    let (whole, expected) = fit(tempfile::tempdir().unwrap().path(), 14, learned);
    assert_eq!((resumed.level, resumed.height(), levels), (3, whole.height(), expected));
}

#[test]
fn patience_ends_a_level_that_is_not_learned_and_only_then_the_stage() {
    let run = |advance| {
        let change = |config: &mut TrainConfig| {
            config.curriculum.advance = advance;
            config.patience = 2;
            config.learning_rate = 1e-5;
        };
        fit(tempfile::tempdir().unwrap().path(), 20, change).1
    };
    assert_eq!(run(Advance::Learned), "000111222333");
    assert_eq!(run(Advance::Schedule), "00111111222222333");
}

#[test]
fn a_wanted_accuracy_ends_only_the_last_level_and_a_resume_agrees() {
    let change = |wanted| {
        move |config: &mut TrainConfig| {
            config.curriculum.advance = Advance::Learned;
            config.stop_accuracy = wanted;
        }
    };
    let folder = tempfile::tempdir().unwrap();
    let (_, levels) = fit(folder.path(), 30, change(1.0));
    assert!(levels.starts_with("0000111222") && levels.ends_with('3') && levels.len() < 15, "{levels}");
    assert_eq!(fit(folder.path(), 30, change(1.0)).1, levels);
    assert_eq!(fit(folder.path(), 30, change(0.0)).1.len(), 30);
}
