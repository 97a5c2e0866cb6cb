//! Muon, and the rates of groups.

use super::*;

/// Its loss is linear in `layer.weight`, with the gradient [[3, 0, 0], [0, 0, 4]], and then [[-3, 0, 0], [0, 0, 4]].
#[derive(Module, Debug)]
struct Sloped {
    layer: Layer,
    bias: Param<Tensor<1>>,
}

#[derive(Module, Debug)]
struct Layer {
    weight: Param<Tensor<2>>,
}

fn sloped() -> Sloped {
    let device = Device::flex();
    Sloped { layer: Layer { weight: Param::from_data([[1.0; 3]; 2], &device) }, bias: Param::from_data([1.0], &device) }
}

impl Method for Sloped {
    fn loss(&self, batch: &[Sequence], _: &mut Step<'_>) -> Result<Losses> {
        let first = if batch[0].prompt.tokens[0] == 0 { 3.0 } else { -3.0 };
        let slopes = Tensor::from_data([[first, 0.0, 0.0], [0.0, 0.0, 4.0]], &self.bias.device());
        Ok(Losses::default().with("linear", (self.layer.weight.val() * slopes).sum() + self.bias.val(), 1))
    }

    fn predict(&self, _: &[Prompt], _: &Decoding) -> Result<Vec<Prediction>> {
        Ok(Vec::new())
    }
}

fn with_muon(steps: u64) -> TrainConfig {
    let mut config = config(steps);
    config.optimiser = Optimiser::Muon;
    config
}

#[test]
fn muon_moves_a_matrix_along_its_orthogonalised_momentum_and_leaves_the_rest_to_adamw() {
    let mut config = with_muon(2);
    (config.weight_decay, config.clip) = (0.5, 0.0);
    let (mut expected, mut momentum) = ([1.0; 2], [0.0; 2]);
    for gradient in [[3.0, 4.0], [-3.0, 4.0]] {
        momentum = [0, 1].map(|at| 0.95 * momentum[at] + gradient[at]);
        // These are the singular values, with their signs, so the iteration acts on each alone.
        let ahead: [f64; 2] = [0, 1].map(|at| gradient[at] + 0.95 * momentum[at]);
        let iterate = |x: f64| (0..5).fold(x, |x, _| 3.4445 * x - 4.775 * x.powi(3) + 2.0315 * x.powi(5));
        let direction = ahead.map(|value| iterate(value / ahead[0].hypot(ahead[1])));
        expected = [0, 1].map(|at| 0.95 * expected[at] - 0.1 * 0.2 * 3f64.sqrt() * direction[at]);
    }
    let mut session = Session::new(sloped(), data(6, None), &config, 0).unwrap();
    (0..2).for_each(|_| drop(session.step().unwrap()));
    let model = session.model();
    let found: Vec<f64> = model.layer.weight.val().into_data().iter().collect();
    assert_close([found[0], found[5]], expected);
    assert_close([found[1], model.bias.val().into_scalar()], [0.95 * 0.95, 0.8]);
}

#[test]
fn muon_resumes_bit_for_bit_and_cannot_give_way_to_adamw() {
    let ([unbroken, broken], mut config) = ([(); 2].map(|()| tempfile::tempdir().unwrap()), with_muon(7));
    config.ema = 0.9;
    let fit =
        |config: &TrainConfig, folder: &Path| Trainer::new(config.clone(), 0, folder).fit(sloped(), data(6, None));
    fit(&config, unbroken.path()).unwrap();
    let interrupter = Interrupter::new();
    let trainer = Trainer::new(config.clone(), 0, broken.path()).with_interrupter(interrupter.clone());
    assert!(trainer.fit(sloped(), data(6, Some((4, interrupter)))).unwrap().interrupted);

    let mut other = config.clone();
    other.optimiser = Optimiser::AdamW;
    assert!(fit(&other, broken.path()).unwrap_err().to_string().contains("train.optimiser cannot change"));
    fit(&config, broken.path()).unwrap();
    let names = ["checkpoints/step-00000007.safetensors"];
    assert!(files(broken.path(), &names) == files(unbroken.path(), &names));
}

#[test]
fn a_group_follows_the_schedule_from_its_own_peak() {
    let mut config = config(1);
    (config.weight_decay, config.warmup_steps, config.groups) = (0.0, 2, vec![RateGroup::new("second", 0.4)]);
    // Adam's first step moves a weight by the rate, which is half way up.
    assert_close(after_steps(Shape::Plain, &config, 1), [1.05, 0.7]);

    config.groups = vec![RateGroup::new("third", 0.4)];
    let refused = Session::new(toy(Shape::Plain), data(6, None), &config, 0);
    assert!(refused.is_err_and(|error| error.to_string().contains("train.groups names \"third\"")));
}
